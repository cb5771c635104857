"""The closed loop on the loopback backend, with real processes: the figures that it must show."""

import numpy as np
import pytest

from testbed.errors import RunError
from testbed.model import coherence
from tests.helpers import SHARED_CLOCK, nodes

STEPS = "steps=8000"


@pytest.mark.parametrize(
    "bench, least_coherence, most_over_ideal",
    [
        (SHARED_CLOCK, 0.99, 1.05),
        ((*SHARED_CLOCK, nodes(8), "seed=5", "air.carrier=433 MHz"), 0.99, 1.05),
        ((), 0.90, 1.15),
        ((nodes(2), "seed=6", "air.carrier=868 MHz", "process.alpha=0.6+0.7j"), 0.90, 1.15),
    ],
)
def test_it_adds_coherently(simulate, bench, least_coherence, most_over_ideal):
    summary = simulate(STEPS, *bench).summary
    assert summary["coherence"] >= least_coherence
    assert summary["mse_over_ideal"] <= most_over_ideal
    assert 0.9 <= summary["mse_over_expected"] <= 1.1
    assert summary["erased_fraction"] < 0.01


@pytest.mark.parametrize(
    "bench",
    [
        ("air.carrier=2.4 GHz",),
        ("simulator.fading=rayleigh", "simulator.doppler=2 Hz"),
        ("policy.kind=equal",),
        ("nodes.*.distance=0.4", "nodes.a.distance=0.1", "fc.rx_gain=38"),
    ],
)
def test_the_stated_mse_is_true_on_a_hard_bench(simulate, bench):
    summary = simulate("steps=6000", *bench).summary
    assert 0.8 <= summary["mse_over_expected"] <= 1.25
    assert summary["erased_fraction"] < 0.01


def test_so_many_nodes_that_their_pilots_must_not_add_in_phase(simulate):
    # `python -m benchmarks hundred` runs a hundred nodes.
    summary = simulate("steps=2500", *SHARED_CLOCK, nodes(48, power_limit=60)).summary
    assert summary["coherence"] >= 0.98
    assert summary["mse_over_ideal"] <= 1.15
    assert 0.9 <= summary["mse_over_expected"] <= 1.1
    assert summary["erased_steps"] == 0


def test_the_arrays_agree_with_each_other_and_with_the_source(simulate, tmp_path):
    theta = np.exp(0.2j * np.arange(3001))
    np.savetxt(
        tmp_path / "truth.csv",
        np.c_[theta.real, theta.imag],
        delimiter=",",
        header="real,imag",
        comments="",
    )
    run = simulate("steps=3001", f"process.source={tmp_path / 'truth.csv'}")
    assert run.theta == pytest.approx(theta)
    errors = [np.mean(abs(np.roll(run.estimate, lag) - theta) ** 2) for lag in (-1, 0, 1)]
    assert errors[1] == pytest.approx(run.summary["mse"]) and errors[1] < 0.04
    assert run.time[0] == 0 and run.time[22] == pytest.approx(4096e-6)
    assert abs(run.true_channel).mean(axis=0) == pytest.approx([1 / 2, 1 / 4, 1 / 6, 1 / 8])
    assert np.mean(abs(run.channel / run.true_channel - 1) ** 2) < 0.01
    measured = coherence(run.true_channel * run.gains).mean()
    assert measured == pytest.approx(run.summary["coherence"], abs=0.005)
    power = abs(run.gains) ** 2 * [1.5, 1.05, 1.3, 1.1]
    assert power.max() <= 150 * (1 + 1e-9) and power.sum(axis=1) == pytest.approx(300)


@pytest.mark.parametrize("kind", ["min-total", "min-peak"])
def test_a_target_is_held_at_the_models_power(simulate, kind):
    bench = ("steps=5000", *SHARED_CLOCK, f"policy.kind={kind}", "policy.target_mse=0.05")
    live, model = (simulate(*bench, f"backend={b}").summary for b in ("loopback", "model"))
    assert live["mse"] == pytest.approx(0.05, rel=0.1)
    assert live["total_power"] == pytest.approx(model["total_power"], rel=0.25)
    assert live["infeasible_frames"] == 0


def test_fast_fading_is_predicted(simulate):
    """Straight lines in magnitude and phase give three times the ideal MSE here."""
    fading = ("simulator.fading=rayleigh", "simulator.doppler=10")
    summary = simulate(STEPS, *fading, "simulator.clock_allan_deviation=1e-10").summary
    assert summary["mse_over_ideal"] < 1.5 and summary["erased_fraction"] < 0.01
    assert 0.9 <= summary["mse_over_expected"] <= 1.1


def test_no_node_is_blamed_for_the_predictions_from_before_its_fading_was_learnt(simulate):
    run = simulate("steps=5000", "simulator.fading=rayleigh", "simulator.doppler=10")
    assert np.mean(abs(run.gains[2500:, 3]) ** 2) > 50  # Node d has about 100 in the long run.


def test_with_weak_pilots_it_pays_to_allow_for_the_channels_error(simulate):
    bench = (*SHARED_CLOCK, nodes(8, 1500), "policy.total_power=3000", "air.pilot_backoff=28")
    fading = ("simulator.fading=rayleigh", "simulator.doppler=2", "steps=6000")
    aware, blind = (
        simulate(*bench, *fading, f"policy.channel_error={x}") for x in ("true", "false")
    )
    assert aware.summary["mse"] < blind.summary["mse"]


def test_frames_with_the_target_out_of_reach_are_counted(simulate):
    run = simulate("steps=1100", "policy.kind=min-peak", "policy.target_mse=0.001")
    assert run.summary["infeasible_frames"] == 50
    assert run.summary["mse"] < 0.04


def test_a_node_that_never_locks_is_named(simulate):
    with pytest.raises(RunError, match=r"0.5 s of air.*\n  node c: .*too weak[^\n]*\nWhat the run"):
        simulate("nodes.c.distance=500", "fc.lock_timeout=0.5")


def test_virtual_plutos_do_as_well(simulate, libiio):
    summary = simulate("steps=6000", "backend=virtual").summary
    assert summary["coherence"] >= 0.9 and summary["mse_over_ideal"] <= 1.15
    assert 0.9 <= summary["mse_over_expected"] <= 1.1
    assert summary["erased_fraction"] < 0.01


def test_the_lab_file_runs_as_it_is_on_virtual_plutos(simulate, shared, libiio):
    file = shared / "examples/lab.yaml"
    summary = simulate("backend=virtual", "steps=6000", "fc.listen=null", file=file).summary
    assert summary["expected_mse"] == pytest.approx(0.05, rel=0.1)
    assert summary["mse_over_expected"] == pytest.approx(1, abs=0.12)
