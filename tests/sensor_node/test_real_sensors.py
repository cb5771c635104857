"""Real sensors, from the user's function to the estimate."""

import numpy as np
import pytest

import hil

# Each sensor fails at step 0, and recovers half a second after the fusion center has logged that.
SENSORS = """
import time
from pathlib import Path

def logged(*words):
    lines = Path("out/events.jsonl").read_text().splitlines()
    return any(all(f'"{word}"' in line for word in words) for line in lines)

def failing(name, since={}):
    if logged("source", name):
        return time.monotonic() < since.setdefault(name, time.monotonic()) + 0.5
    return logged("start")

def steady():
    return 23.0

def hangs():
    while failing("hangs"):
        time.sleep(0.02)
    return 23.0

def raises():
    if failing("raises"):
        raise OSError("the probe fell off")
    return 23.0

def nan():
    return float("nan") if failing("nan") else 23.0
"""
BENCH = """
steps: 60
process: {mean: 20, scale: 4, alpha: 0.98}
air: {step_rate: 20 Hz}
nodes:
  - {name: steady, sensor: "probes:steady", noise_variance: 0.02, distance: 2}
  - {name: hangs, sensor: "probes:hangs", noise_variance: 0.02}
  - {name: raises, sensor: "probes:raises", noise_variance: 0.02}
  - {name: nan, sensor: "probes:nan", noise_variance: 0.02}
"""


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "files/probes.py").write_text(SENSORS)
    (tmp_path / "files/bench.yaml").write_text(BENCH)
    return "files/bench.yaml"


def test_readings_are_tracked_while_sensors_fail_and_recover(testbed, bench, tmp_path):
    output = testbed("run", bench, "--out", "out")
    run = hil.open_run(tmp_path / "out")
    assert np.isnan(run.theta).all()
    assert run.summary["mse"] is None
    assert np.diff(run.time) == pytest.approx(0.05, abs=0.002)
    assert run.summary["realtime_factor"] < 1.05  # simulated air never outruns a real sensor

    assert run.erased.sum() <= 3
    assert np.all(abs(run.estimate - 23) < 3 * np.sqrt(run.expected_mse))
    assert run.expected_mse.max() < 1
    assert run.estimate.mean() == pytest.approx(23, abs=0.3)

    for words in ("no reading", "the probe fell off", "not finite"):
        assert words in output
    events = [event for event in run.events() if event.kind in ("source", "recovered")]
    for name, gains in zip(run.names, run.gains.T, strict=True):
        kinds = [event.kind for event in events if event.node == name]
        assert kinds == ([] if name == "steady" else ["source", "recovered"])
        assert (gains == 0).any() == (name != "steady")
        assert gains[-1] != 0


def test_a_sensor_that_does_not_exist_is_bad_input(testbed, bench):
    output = testbed("run", bench, "--set", "nodes.*.sensor=probes:absent", status=2)
    assert "probes has no function named absent" in output
