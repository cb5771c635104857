"""The powers that a run states are those that were sent, or it says why they are not."""

import numpy as np
import pytest

import hil
from tests.helpers import SHARED_CLOCK

DRIFTING = """
import random, time
from pathlib import Path

def read(began=[]):
    if not began and '"start"' in (Path(__file__).parent / "run/events.jsonl").read_text():
        began.append(time.monotonic())
    return random.gauss(3 * (time.monotonic() - began[0]) if began else 0, 0.1)
"""


def cut_warnings(run):
    return [event.text for event in run.events() if event.code == "gains_cut"]


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_step_without_a_reading_counts_no_power(tmp_path, backend):
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 4)) * np.sqrt(0.1)
    readings = np.ma.masked_where(rng.random(readings.shape) < 0.62, readings)
    readings.data[readings.mask] = -9999
    bench = {"steps": None, "process.alpha": 0, "nodes.*.noise_variance": 0.1}
    run = hil.run(None, bench, backend=backend, readings=readings, out=tmp_path / "run")
    there = ~readings.mask
    assert np.array_equal(np.isfinite(run.readings), there)
    by_hand = np.mean(abs(run.gains) ** 2 * 1.1 * there, axis=0)
    assert list(run.summary["mean_power"].values()) == pytest.approx(by_hand)
    sent = sum(run.summary["measured_power"].values())
    assert run.summary["total_power"] == pytest.approx(sent, rel=0.1)
    assert not cut_warnings(run)


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_gains_that_a_node_cuts_are_warned_of_with_the_size_of_the_cut(tmp_path, backend):
    bench = ["nodes=[{name: a, noise_variance: 1}]", "policy.kind=sensor-power", "steps=null"]
    source = np.full(500, 7**0.5)  # With its noise it has 4 times the power that the model says.
    run = hil.run(None, [*bench, *SHARED_CLOCK], backend=backend, source=source, out=tmp_path / "r")
    (text,) = cut_warnings(run)
    assert "node a in 500 of its 500 steps (50.0% on average)" in text


def test_a_drifting_sensor_keeps_its_limit_on_virtual_plutos(tmp_path, libiio):
    (tmp_path / "drifting.py").write_text(DRIFTING)
    (tmp_path / "bench.yaml").write_text(
        "{steps: 150, backend: virtual, policy: {kind: sensor-power}, air: {step_rate: 50},"
        " process: {real: true, alpha: 0.99}, fc: {noise_variance: 0.005},"
        " nodes: [{name: a, sensor: 'drifting:read', noise_variance: 0.01, distance: 1,"
        " power_limit: 150}]}"
    )
    run = hil.run(tmp_path / "bench.yaml", out=tmp_path / "run")
    kept, readings = ~run.erased, run.readings[:, 0].real
    # The receiver measures the effective gain in the samples, whatever the node reports. The link
    # is strong, so that the noise of that measurement is far below the node's margin of 1%.
    applied = abs(run.effective_gain[kept] / run.true_channel[kept, 0])
    powers, times = (applied * readings[kept]) ** 2, run.time[kept]
    seconds = [powers[(times >= start) & (times < start + 1)].sum() / 50 for start in times]
    assert 150 < max(seconds) <= 1.25 * 150
    assert np.mean(abs(run.gains[kept, 0] * readings[kept]) ** 2) > 5 * 150
    assert cut_warnings(run)
    # With the commanded gain in the place of the applied one, these would be far too small.
    measured = (run.received[kept] / run.effective_gain[kept]).real
    assert measured @ readings[kept] / np.sum(readings[kept] ** 2) == pytest.approx(1, abs=0.05)
