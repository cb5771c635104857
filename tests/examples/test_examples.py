import json
import re
import runpy
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import hil
from testbed.experiment import dumps, load
from tests.helpers import SHARED_CLOCK, free_address

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def test_the_real_sensor_gives_percent(testbed, tmp_path):
    testbed("run", EXAMPLES / "real_sensor.yaml", "--out", "out", "--set", "steps=8")
    run = hil.open_run(tmp_path / "out")
    assert run.summary["mse"] is None
    assert not run.erased.any()
    assert -15 < run.estimate.real.mean() < 115


@pytest.mark.parametrize("function", ["cpu_load", "_share_taken"])
def test_the_sensor_and_its_fallback_stay_in_range(function):
    read = runpy.run_path(str(EXAMPLES / "host_sensors.py"))[function]
    assert all(0 <= read() <= 100 for _ in range(20))


def test_the_custom_policy_rests_the_worst_node(testbed, tmp_path):
    testbed("run", EXAMPLES / "custom_policy.yaml", "--out", "out", "--set", "steps=3000")
    summary = hil.open_run(tmp_path / "out").summary
    assert [name for name, power in summary["mean_power"].items() if power] == ["near", "exact"]
    assert 0.85 < summary["mse_over_expected"] < 1.15


def test_the_lab_file_names_three_radios_by_serial():
    lab = load(EXAMPLES / "three_plutos.yaml")
    radios = {lab.fc.radio, *(node.radio for node in lab.nodes)}
    assert [radio.partition(":")[0] for radio in radios] == ["serial"] * 3


def test_the_lab_files_rehearsal_has_the_levels_of_the_guides_budget(testbed, tmp_path):
    testbed("check", EXAMPLES / "three_plutos.yaml", "--backend", "loopback", "--out", "out")
    found = json.loads((tmp_path / "out/check.json").read_text())
    assert {row["status"] for row in found["rows"]} == {"ok"}
    lab, guide = load(EXAMPLES / "three_plutos.yaml"), (EXAMPLES.parent / "docs/lab.md").read_text()
    pilot, density = 7 - 6 + lab.nodes[0].tx_gain - 1 - 64, -174 + 5  # dBm, and dBm in 1 Hz
    for row, measured, budget in [
        ("Pilot SNR", found["nodes"][0]["pilot_snr"], pilot - density - 10 * np.log10(2600)),
        ("Noise at the ADC", 20 * np.log10(found["noise"] / 2048), density + 60 + lab.fc.rx_gain),
    ]:
        assert measured == pytest.approx(budget, abs=0.7)
        assert int(re.search(rf"\| {row} \| (-?\d+) dB", guide)[1]) == round(budget)


def test_agents_built_from_public_names_track_a_table(make_virtual_bench, testbed, tmp_path):
    """tests/test_api.py checks that the example imports only public names."""
    theta = 1.4 * np.sin(np.arange(2000) / 10)
    np.savetxt(tmp_path / "theta.csv", theta, header="theta", comments="")
    testbed("keys", "--out", "keys")
    changes = [f"process.source={tmp_path}/theta.csv", f"security.keys={tmp_path}/keys"]
    changes += ["steps=null", "nodes.c=null", "nodes.d=null", f"fc.listen={free_address()}"]
    # With a shared clock, commands that a busy machine delays do no harm.
    bench = make_virtual_bench(None, [*changes, *SHARED_CLOCK])
    (tmp_path / "bench.yaml").write_text(dumps(bench.experiment))
    command = [sys.executable, EXAMPLES / "agents.py", tmp_path / "bench.yaml"]
    with ExitStack() as stack:
        nodes = [stack.enter_context(subprocess.Popen([*command, name])) for name in "ab"]
        for node in nodes:
            stack.callback(node.kill)
        center = subprocess.run(command, capture_output=True, text=True, timeout=200)
        assert center.returncode == 0, center.stderr
        assert [node.wait(60) for node in nodes] == [0, 0]
    step, real, imaginary, expected = np.loadtxt(center.stdout.splitlines()).T
    assert step.tolist() == list(range(2000)) and not imaginary.any()
    assert "a locked" in center.stderr and "b locked" in center.stderr
    assert np.median((real - theta) ** 2) < np.median(expected) < 0.1


def run_example(name, folder, *arguments):
    script = Path(__file__).parents[2] / "examples" / name
    command = [sys.executable, script, script.with_name("sums.yaml"), *arguments]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    return [float(x) for x in re.findall(r"\d+\.\d+", output)]


def test_federated_averaging_learns_as_well_over_the_air_as_by_wire(tmp_path):
    air, wire = run_example("federated.py", tmp_path, "15")
    assert air > 90 and abs(air - wire) <= 1 and (tmp_path / "federated.png").exists()


def test_the_filter_of_a_position_has_the_error_that_theory_gives(tmp_path):
    measured, expected = run_example("position.py", tmp_path, "30")
    # Each axis has a steady P that solves P^2 + q P = q r, with q = 0.05 and r = 0.2 / 2.
    assert expected == pytest.approx(2 * 0.05, rel=0.03)
    assert measured == pytest.approx(expected, rel=0.5)


def test_a_better_power_control_trains_a_better_classifier_in_fading(tmp_path):
    train, accuracies = runpy.run_path(str(EXAMPLES / "power_control.py"))["train"], []
    for control in ("inversion", "truncated", "least-mse"):
        changes = {"sums.control": control, "nodes.*.power_limit": 0.1}
        with (
            pytest.warns(hil.TestbedWarning),
            hil.open_bench(
                EXAMPLES / "power_control.yaml", changes, out=tmp_path / control
            ) as bench,
        ):
            accuracies.append(train(bench)["accuracy"])
    assert accuracies[0] + 10 < accuracies[1] < accuracies[2] - 10 and accuracies[2] > 80
