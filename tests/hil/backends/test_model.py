import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import hil
from fc.allocation import Network, min_mse_sum_power, snr
from hil.runs.summary import missed
from tests.helpers import nodes

MODEL = "backend=model"
FADING = ("simulator.fading=rayleigh", "simulator.doppler=200")


def test_the_mse_is_the_riccati_equations(simulate):
    run = simulate(MODEL, "steps=60000")
    net = Network(1 / np.array([2, 4, 6, 8]), [0.5, 0.05, 0.3, 0.1], 0.5)
    ratio = snr(net, min_mse_sum_power(net, 300, 150))
    prior = solve_discrete_are([[0.95]], [[1]], [[1 - 0.95**2]], [[1 / ratio]]).item()
    assert run.expected_mse[-1] == pytest.approx(1 / (1 / prior + ratio))
    assert run.summary["mse"] == pytest.approx(run.expected_mse[-1], rel=0.02)
    assert np.array_equal(run.channel, run.true_channel)
    assert run.summary["coherence"] == pytest.approx(1)


def test_a_seed_repeats_and_another_differs(simulate):
    first, again, other = (simulate(MODEL, *FADING, "steps=3000", f"seed={s}") for s in (4, 4, 5))
    assert np.array_equal(first.estimate, again.estimate)
    assert not np.allclose(first.theta, other.theta)


@pytest.mark.parametrize("kind", ["min-total", "min-peak"])
def test_a_target_is_met_exactly_wherever_it_is_in_reach(simulate, kind):
    run = simulate(MODEL, *FADING, "steps=3000", f"policy.kind={kind}", "policy.target_mse=0.045")
    above = run.expected_mse > 0.045 * (1 + 1e-5)
    assert 0 < above.sum() == run.summary["infeasible_frames"] < 2900
    assert run.expected_mse[~above] == pytest.approx(0.045, rel=1e-5)


@pytest.mark.parametrize("kind", ["sum-power", "sensor-power", "min-total", "min-peak"])
def test_the_papers_own_solvers_give_the_same_run(simulate, kind):
    common = (MODEL, "steps=50", f"policy.kind={kind}", "policy.target_mse=0.06")
    fast, paper = (simulate(*common, f"policy.solver={s}").summary for s in ("fast", "sdp"))
    assert paper["expected_mse"] == pytest.approx(fast["expected_mse"], rel=1e-4)
    assert paper["total_power"] == pytest.approx(fast["total_power"], rel=1e-2)


def test_allowing_for_channel_error_lowers_the_mse(simulate):
    bench = (
        MODEL,
        *FADING,
        nodes(10, 3000),
        "policy.total_power=3000",
        "simulator.channel_error=0.1",
    )
    aware, blind = (
        simulate(*bench, f"policy.channel_error={x}").summary for x in ("true", "false")
    )
    assert aware["mse"] < 0.9 * blind["mse"]
    assert aware["mse_over_expected"] == pytest.approx(1, abs=0.05)
    assert aware["ideal_mse"] < aware["mse"]


def test_one_call_runs_and_one_opens(tmp_path):
    changes = {"steps": 500, "process.alpha": 0.9 + 0.1j, "expect": {"mse": {"max": 1e-4}}}
    run = hil.run(overrides=changes, backend="model", out=tmp_path / "run")
    assert hil.open_run(tmp_path / "run").gains.shape == (500, 4)
    assert run.experiment.process.alpha == 0.9 + 0.1j
    assert "above the expected 0.0001" in missed(run.summary, run.experiment)[0]
