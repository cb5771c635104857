"""The loop where phases are predicted badly: shaded gains, targets, and orthogonal access."""

import numpy as np
import pytest

from rigs.overrides import clocks
from tests.helpers import events, faults

ORTHOGONAL = "air.access=orthogonal"


def test_a_poor_clock_is_left_out_and_does_no_harm(simulate):
    run = simulate("steps=8000", "nodes.b.clock_allan_deviation=1e-8")
    without = simulate("steps=8000", "nodes.b=null")
    assert run.summary["mse"] < 1.1 * without.summary["mse"]
    assert 0.85 < run.summary["mse_over_expected"] < 1.1
    left_out = events(run.folder, "left out")[0]
    assert left_out.node == "b" and "phase" in left_out.text
    assert abs(run.channel[-1, 1]) > 0.2  # its pilots are still followed


def test_with_all_clocks_poor_it_does_as_well_as_the_best_node(simulate):
    summary = simulate("steps=8000", clocks(5e-9)).summary
    best = simulate("steps=8000", clocks(5e-9), "nodes.a=null", "nodes.c=null", "nodes.d=null")
    assert summary["mse"] < 1.1 * best.summary["mse"]
    assert 0.85 < summary["mse_over_expected"] < 1.1


def test_a_target_holds_and_a_slip_does_not_wind_the_power_up(simulate):
    target = ("policy.kind=min-total", "policy.target_mse=0.07", clocks(3e-9))
    run = simulate("steps=16000", *target, faults("kind: overflow, at: 2.2 s, samples: 3000"))
    assert np.mean(run.expected_mse[~run.erased]) == pytest.approx(0.07, rel=0.05)
    power, slip = (abs(run.gains) ** 2).sum(axis=1), np.flatnonzero(run.erased)[-1]
    assert run.time[slip] == pytest.approx(2.25, abs=0.1)
    assert power[slip + 500 : slip + 2500].mean() < 1.3 * power[slip - 6000 : slip - 1000].mean()


def test_a_target_out_of_reach_is_said_to_be(simulate):
    run = simulate("steps=3000", "policy.kind=min-total", "policy.target_mse=0.036", clocks(4e-9))
    assert "0.036 is out of reach" in events(run.folder, "warning")[-1].text


def test_orthogonal_access_needs_no_phase(simulate):
    summary = simulate("steps=2500", ORTHOGONAL, clocks(5e-9)).summary
    assert summary["ideal_mse"] == pytest.approx(0.0470, rel=0.01)
    assert summary["mse_over_ideal"] < 1.2 and 0.85 < summary["mse_over_expected"] < 1.1
    assert summary["coherence"] is None


def test_orthogonal_access_on_the_model_gives_the_reference_figures(simulate):
    run = simulate("backend=model", ORTHOGONAL)
    assert list(run.summary["mean_power"].values()) == pytest.approx(
        [19.7, 150, 41.7, 88.5], abs=0.06
    )
    assert run.expected_mse[-1] == pytest.approx(0.0470, abs=5e-5)
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.03)
