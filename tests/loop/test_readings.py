"""Real processes, recorded readings and innovations, on `model` and through the air."""

import numpy as np
import pytest

from rigs.overrides import SLOW
from testbed.model import GaussMarkov
from tests.helpers import events, faults

BACKENDS = ["backend=model", "backend=loopback"]


def table(path, columns):
    rows = np.column_stack(list(columns.values()))
    lines = [",".join("" if np.isnan(x) else f"{x:.5f}" for x in row) for row in rows]
    path.write_text("\n".join([",".join(columns), *lines]) + "\n")
    return path


def warned(run):
    return " ".join(event.text for event in events(run.folder, "warning"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_real_series_is_tracked_to_its_end_within_its_band(simulate, tmp_path, backend):
    theta = 21 + 2 * GaussMarkov(0.95, 1, 3, real=True).take(0, 7000).real
    source = f"process.source={table(tmp_path / 't.csv', {'T': theta})}"
    run = simulate(backend, source, "steps=null", "process.mean=21", "process.scale=2")
    assert run.steps == 7000 and not run.estimate.imag.any() and not run.received.imag.any()
    assert 0.94 < np.mean(abs(run.estimate - theta) < 1.96 * np.sqrt(run.expected_mse)) < 0.96
    assert run.summary["consistency"] == pytest.approx(1, abs=0.06)
    assert "t.csv" in events(run.folder, "table")[0].text and not warned(run)


@pytest.mark.parametrize("access", ["coherent", "orthogonal"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_filter_knows_where_readings_are_missing(simulate, tmp_path, backend, access):
    rng, steps = np.random.default_rng(0), 2500
    theta = GaussMarkov(0.95, 1, 3, real=True).take(0, steps).real
    readings = theta + rng.normal(size=(4, steps)) * np.sqrt([[0.5], [0.05], [0.3], [0.1]])
    readings[1] += 3
    readings[rng.random(readings.shape) < 0.3] = np.nan
    readings[1, 900:1800] = np.nan
    file = table(
        tmp_path / "r.csv", {"step": np.arange(steps)} | dict(zip("abcd", readings, strict=True))
    )
    run = simulate(
        backend,
        f"air.access={access}",
        f"process.readings={file}",
        "steps=null",
        "nodes.b.offset=3",
    )
    error = abs(run.estimate - theta) ** 2
    assert error.mean() == pytest.approx(run.expected_mse.mean(), rel=0.12)
    assert run.erased[np.isnan(readings).all(axis=0)].all() and run.erased.mean() < 0.05
    # The wired estimate is the best, so its error and the distance to it add.
    assert np.mean(abs(run.wired - theta) ** 2) + run.summary["mse_to_wired"] == pytest.approx(
        error.mean(), rel=0.1
    )
    assert run.summary["mse"] is None


@pytest.mark.parametrize("backend", BACKENDS)
def test_readings_far_from_the_model_keep_the_limits_and_are_warned_of(simulate, tmp_path, backend):
    theta = 21 + GaussMarkov(0.95, 1, 3, real=True).take(0, 6000).real
    run = simulate(
        backend, f"process.source={table(tmp_path / 't.csv', {'T': theta})}", "steps=null"
    )
    assert max(run.summary["measured_power"].values()) == pytest.approx(150, rel=0.02)
    said = events(run.folder, "warning")
    for words in ("far from process.mean", "does not fit"):
        times = [
            event.time for event in said if words in event.text and "testbed fit" in event.text
        ]
        assert times[0] is not None and times[-1] is None  # during the run, and at its end


def test_a_mistuned_filter_does_not_move_the_ideal(simulate):
    tuned, mistuned = (simulate("backend=model", *x).summary for x in ([], ["filter.alpha=0.999"]))
    assert mistuned["ideal_mse"] == pytest.approx(tuned["ideal_mse"])
    assert mistuned["consistency"] > 2


def test_innovations_reach_a_target_on_a_fraction_of_the_power(simulate):
    summary = simulate(*SLOW, "air.send=innovation", "steps=1200").summary
    plain = simulate(*SLOW, "steps=1200").summary
    assert summary["mse"] == pytest.approx(0.004, rel=0.1)
    assert sum(summary["measured_power"].values()) < sum(plain["measured_power"].values()) / 15
    assert sum(summary["measured_power"].values()) == pytest.approx(summary["total_power"], rel=0.2)


def test_innovations_survive_late_and_lost_commands_slips_and_a_jump(simulate, tmp_path):
    theta = GaussMarkov(0.999, 1, 4, real=True).take(0, 1000).real
    theta[800:] += 4
    trouble = faults(
        "kind: late-commands, at: 0.5 s, node: a, delay: 0.15 s, duration: 1 s",
        "kind: lost-commands, at: 2 s, node: b, duration: 0.6 s",
        "kind: underflow, at: 3 s, node: a",
    )
    source = f"process.source={table(tmp_path / 't.csv', {'x': theta})}"
    run = simulate(*SLOW, "air.send=innovation", source, "steps=null", trouble)
    scaled = abs(run.estimate - run.theta) ** 2 / run.expected_mse
    assert scaled.mean() == pytest.approx(1, abs=0.15) and scaled.max() < 20
    assert np.mean(run.expected_mse[~run.erased]) < 0.005
    assert run.summary["late_fraction"] > 0.15 and "came late" in warned(run)
