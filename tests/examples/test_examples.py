import runpy
from pathlib import Path

import pytest

import hil
from testbed.experiment import load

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
