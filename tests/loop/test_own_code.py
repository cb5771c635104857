"""A user's policy and estimator, unchanged on `model`, on the air and in a replay."""

import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import hil
from hil.runs.reading.export import export
from testbed.frame import Layout
from tests.helpers import events, started, wait_for

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


class Textbook:
    def __init__(self, alpha=0.95):
        self.alpha, self.x, self.p = alpha, 0j, 1.0

    def update(self, received, gain, noise):
        out = []
        for y, a, variance in zip(received, gain, noise, strict=True):
            x, p = self.alpha * self.x, self.alpha**2 * self.p + 1 - self.alpha**2
            k = p * np.conj(a) / (abs(a) ** 2 * p + variance)
            self.x, self.p = x + k * (y - a * x), ((1 - k * a) * p).real
            out.append((self.x, self.p))
        return tuple(zip(*out, strict=True))


def test_a_textbook_filter_is_the_same_offline_and_in_a_replay(tmp_path):
    slip = [{"kind": "underflow", "at": 0.2}]
    settings = {"steps": 3000, "simulator.faults": slip}
    run = hil.run(overrides=settings, capture=True, out=tmp_path / "run")
    export(run, tmp_path / "run.mat")
    arrays = loadmat(tmp_path / "run.mat", squeeze_me=True)
    names = ("received", "effective_gain", "noise_variance")
    offline = np.array(Textbook().update(*(arrays[name] for name in names))[0])
    replay = hil.replay(run, estimator=Textbook, out=tmp_path / "replay")
    assert run.erased.any()
    np.testing.assert_allclose(replay.estimate, offline, atol=1e-9)
    assert replay.summary["mse"] == pytest.approx(run.summary["mse"], rel=0.05)
    assert np.abs(replay.estimate - run.estimate).max() > 0


def test_a_battery_empties_at_the_same_step_on_the_model_and_on_the_air(tmp_path, monkeypatch):
    settings = {"steps": 1500, "policy.options": {"capacity": 3e4}, "policy.total_power": None}
    settings |= {"nodes.*.power_limit": 30}
    last = []
    monkeypatch.chdir(tmp_path)
    for backend in ("model", "loopback"):
        run = hil.run(EXAMPLES / "battery.yaml", settings, backend=backend)
        last.append(np.flatnonzero(run.gains[:, 2])[-1])  # `far`, which is always at its limit
    assert last[0] == 3e4 / 30 - 1
    assert abs(last[1] - last[0]) <= len(Layout(run.experiment.air, 3).data)


def test_the_velocity_example_beats_the_built_in_filter(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "velocity.py"), run_name="__main__")
    built_in, velocity = (float(x.split()[2][:-1]) for x in capsys.readouterr().out.splitlines())
    assert velocity < 0.8 * built_in


@pytest.mark.parametrize("name", ["battery.py", "velocity.py"])
def test_the_examples_are_short(name):
    assert len((EXAMPLES / name).read_text().splitlines()) < 40


BROKEN = """import time
def gains(net, request, hang=False):
    if request.step > 50:
        time.sleep(1000 * hang)
        return 1 / 0
    return request.limits * 0 + 1
"""


def test_an_error_names_the_users_line(tmp_path, testbed):
    (tmp_path / "broken.py").write_text(BROKEN)
    output = testbed("run", "--backend", "model", "--set", "policy.kind=broken:gains", status=2)
    assert "broken.py, line 5: ZeroDivisionError" in output


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_policy_that_hangs_is_named_and_ctrl_c_ends_the_run(tmp_path, backend):
    (tmp_path / "broken.py").write_text(BROKEN)
    settings = ["--set=policy={kind: 'broken:gains', options: {hang: true}}", "--backend", backend]
    with started("run", *settings, "--out", "out", cwd=tmp_path) as process:
        wait_for(lambda: "has not returned" in process.output())
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 1
    assert "broken.py, line 4" in events(tmp_path / "out", "warning")[0].text
