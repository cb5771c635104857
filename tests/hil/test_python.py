"""`hil.run` and its kin, as a program or a notebook uses them."""

import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.api import experiment_for
from testbed.experiment import dumps
from testbed.recording import format as fmt
from tests.helpers import steps_logged, wait_for

MODEL = {"backend": "model", "steps": 200}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Counting:
    """Sends with the gain 1 in its first `steps` steps."""

    def __init__(self, steps=50):
        self.left = steps

    def __call__(self, net, request):
        self.left -= request.steps
        return np.ones(len(request.limits)) * (self.left >= 0)


def test_an_object_is_copied_for_each_run_and_a_class_takes_options():
    mine = Counting(70)
    runs = [hil.run(overrides=MODEL, policy=mine) for _ in range(2)]
    runs.append(hil.run(overrides=MODEL | {"policy.kind": Counting, "policy.options.steps": 70}))
    assert mine.left == 70
    assert [np.count_nonzero(run.gains[:, 0]) for run in runs] == [70] * 3


def test_arrays_are_tracked_as_they_are_and_kept_with_the_run():
    rng = np.random.default_rng(0)
    source, channels = np.arange(150) / 100, rng.normal(size=(150, 4)) + 0.3j  # a ramp is no index
    run = hil.run(overrides=MODEL | {"steps": None}, source=source, channels=channels)
    np.testing.assert_array_equal(run.theta, source)
    np.testing.assert_array_equal(run.channel, channels)
    assert run.experiment.process.real
    np.testing.assert_array_equal(hil.run(run.experiment).estimate, run.estimate)

    spiral = np.exp(0.1j * np.arange(200))
    np.testing.assert_array_equal(hil.run(overrides=MODEL, source=spiral).theta, spiral)

    readings = rng.normal(size=(200, 4))
    readings[5:9, 1] = np.nan
    run = hil.run(overrides=MODEL, readings=readings)
    np.testing.assert_array_equal(run.reading_records(0, 200)["readings"].real, readings)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"source": [1.0, np.nan]}, r"source\[1\] is nan"),
        ({"source": np.ones((200, 2))}, r"array \[steps\]"),
        ({"readings": np.ones((200, 3))}, "3 columns, and the experiment has 4"),
        ({"channels": ["a"]}, "of numbers"),
        ({"policy": 3}, "neither a policy"),
        ({"on_interrupt": "stop"}, "on_interrupt must be"),
    ],
)
def test_bad_arguments_leave_no_run(arguments, words):
    with pytest.raises(hil.InputError, match=words):
        hil.run(overrides=MODEL, **arguments)
    assert not list(Path().glob("runs/*"))


def test_a_path_is_taken_whole():
    hil.run(overrides=MODEL, out="tr (1)")
    run = hil.run(overrides=MODEL | {"simulator.channels.trace": Path("tr (1)")})
    assert Path(run.experiment.simulator.channels.trace).name == "tr (1)"


def test_a_key_with_no_effect_and_a_budget_not_kept_are_warned_of_at_the_callers_line():
    with pytest.warns(hil.TestbedWarning) as caught:
        run = hil.run(overrides=MODEL | {"policy.kind": "sensor-power"})
    assert [str(warning.message) for warning in caught] == run.warnings
    assert "policy.total_power has no effect" in run.warnings[0]
    assert "spent a total power of" in run.warnings[1]
    assert {warning.filename for warning in caught} == {__file__}
    assert hil.run(overrides=MODEL).warnings == []


def test_a_run_shows_its_summary_and_plot_in_jupyter():
    run = hil.run(overrides=MODEL | {"nodes.a.name": "<b>"})
    page = run._repr_html_()
    assert f"{run.summary['mse']:.4g}" in page and "data:image/png;base64,iVBOR" in page
    assert "<b>" not in page


def test_two_folders_each_run_their_own_module():
    for gain in (1, 2):
        Path(f"f{gain}").mkdir()
        Path(f"f{gain}/mypolicy.py").write_text(f"def gains(net, request):\n    return [{gain}]\n")
        Path(f"f{gain}/e.yaml").write_text("policy: {kind: 'mypolicy:gains'}\nnodes: [{name: a}]")
    assert [hil.run(f"f{gain}/e.yaml", MODEL).gains[0, 0] for gain in (1, 2)] == [1, 2]


def test_channels_of_a_run_bring_its_experiment_but_no_radio_address_or_code(testbed):
    Path("mine.py").write_text("def gains(net, request, size):\n    return [size] * 4\n")
    own = {"process.alpha": 0.5, "nodes.a.noise_variance": 0.7, "seed": 9}
    first = hil.run(overrides=MODEL | own, out="first")
    testbed("run", "--channels", "first", "--set", "policy.kind=equal", "--out", "second")
    second = hil.open_run("second")
    np.testing.assert_array_equal(second.theta, first.theta)
    assert second.experiment.nodes == first.experiment.nodes

    hil.run(overrides=MODEL | {"policy.options.size": 3}, policy="mine:gains", out="custom")
    assert "never imported" in testbed("run", "--channels", "custom", status=2)
    assert hil.run(channels="custom", policy="mine:gains").gains[0, 0] == 3

    shutil.copytree("first", "lab")
    radios = {f"nodes.{name}.radio": f"ip:127.0.0.1:{i + 1}" for i, name in enumerate("abcd")}
    changes = {"backend": "pluto", "fc.radio": "ip:127.0.0.1:9", "security.insecure": True}
    lab = hil.load(None, [f"{key}={value}" for key, value in (radios | changes).items()])
    Path("lab", fmt.EXPERIMENT).write_text(dumps(lab))
    taken = experiment_for(None, [], Path("lab"))[0]
    assert (taken.backend, taken.fc.radio, taken.security.insecure) == ("loopback", None, False)


def _program(text):
    Path("program.py").write_text(textwrap.dedent(text))
    command = [sys.executable, "program.py"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def _signal_when_running(process, folder, number):
    wait_for(lambda: steps_logged(folder))
    process.send_signal(number)


LOOP = """
    import hil
    for name in "ab":
        run = hil.run(overrides={{"steps": None}}, backend="model", out=name, {})
        print("returned", name, run.steps > 0, flush=True)
"""


def test_one_ctrl_c_returns_with_a_warning_and_a_second_ends_the_loop():
    with _program(LOOP.format("")) as process:
        _signal_when_running(process, "a", signal.SIGINT)
        _signal_when_running(process, "b", signal.SIGINT)
        output = process.communicate(timeout=60)[0]
    assert "returned a True" in output and "TestbedWarning: the run was interrupted" in output
    assert "returned b" not in output and process.returncode == -signal.SIGINT


@pytest.mark.parametrize(
    "argument, number", [('on_interrupt="raise"', signal.SIGINT), ("", signal.SIGTERM)]
)
def test_a_program_can_be_ended_at_once_and_its_run_is_scored(argument, number):
    with _program(LOOP.format(argument)) as process:
        _signal_when_running(process, "a", number)
        output = process.communicate(timeout=60)[0]
    assert "returned" not in output and process.returncode == -number
    assert Path("a", fmt.SUMMARY).exists()
