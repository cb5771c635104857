"""Allocation under phase error, against direct search and against theory."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize

from fc.control.allocator import TargetLoop
from fc.control.forecast import History, phase_errors
from fc.control.weighting import Planner, Situation, _mses, steady_snr
from fc.kalman import KalmanFilter
from fc.policies import Policy
from testbed.experiment import load
from testbed.frame import Layout

SIZES, NOISES = 1 / np.array([2, 4, 6, 8]), np.array([0.5, 0.05, 0.3, 0.1])


def arrivals(variances, frames, seed=0, common=0.3):
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(frames, len(variances))) * np.sqrt(variances)
    return np.exp(1j * (own + rng.normal(size=(frames, 1)) * np.sqrt(common)))


def mean_mse(gains, turns):
    """Each frame's steady MSE, from the Riccati equation's quadratic."""
    x, decay = abs(gains) * SIZES, 0.95**2
    snr = abs(turns @ x) ** 2 / (x**2 @ NOISES + 0.5)
    b = (1 - decay) * (1 + snr)
    return np.mean(2 * (1 - decay) / (b + np.sqrt(b * b + 4 * decay * (1 - decay) * snr)))


def planned(variances, *overrides, goal=None):
    experiment = load(None, overrides)
    policy, kalman = Policy(experiment), KalmanFilter.of(experiment)
    now = Situation(policy, policy.limits, np.zeros(4), goal)
    planner = Planner(now, kalman, Layout(experiment.air, 4), adapts=True)
    for turn in arrivals(variances, 800):
        planner.add(SIZES, SIZES * turn, lambda: now)
    weighting = planner.weighting
    snr = weighting.margin * steady_snr(kalman, goal) if goal else 0.0
    return policy.robust_gains(SIZES + 0j, 0.0, policy.limits, weighting.in_force, snr)[0], planner


@pytest.mark.parametrize("variances", [[0.05, 5, 0.05, 0.05], [0.4] * 4, [1.2] * 4, [5] * 4])
def test_the_gains_are_as_good_as_a_direct_search_finds(variances):
    turns, observed = arrivals(variances, 4000, seed=1), 1 + NOISES
    most = np.sqrt(150 / observed)
    budget = {"type": "ineq", "fun": lambda g: 300 - g**2 @ observed}
    starts = [most * 0.7, *(most * np.eye(4) + 0.1)]
    best = min(
        minimize(
            lambda g: 100 * mean_mse(g, turns),
            start,
            bounds=[(0, m) for m in most],
            constraints=budget,
        ).fun
        / 100
        for start in starts
    )
    assert mean_mse(planned(variances)[0], turns) < 1.04 * best


def test_good_phases_get_the_papers_gains():
    gains, _ = planned([0.04] * 4)
    assert gains == pytest.approx(Policy(load(None)).gains(SIZES + 0j)[0])


@pytest.mark.parametrize("kind", ["min-total", "min-peak"])
def test_a_target_gets_the_margin_that_the_phases_need(kind):
    policy = (f"policy.kind={kind}", "policy.target_mse=0.07")
    gains, _ = planned([0.4] * 4, *policy, goal=0.07)
    turns = arrivals([0.4] * 4, 4000, seed=1)
    assert mean_mse(gains, turns) == pytest.approx(0.07, rel=0.07)
    assert mean_mse(Policy(load(None, policy)).gains(SIZES + 0j)[0], turns) > 0.08


def test_a_node_is_left_out_and_gets_power_again_when_it_improves():
    _, planner = planned([0.05, 0.05, 0.05, 9])
    assert planner.weighting.out.tolist() == [False, False, False, True]
    policy = Policy(load(None))
    for turn in arrivals([0.05] * 4, 420):
        planner.add(SIZES, SIZES * turn, lambda: Situation(policy, policy.limits, np.zeros(4)))
    assert planner.weighting.in_force.tolist() == [1] * 4


@settings(max_examples=20)
@given(st.lists(st.floats(0.02, 1.0), min_size=3, max_size=8), st.floats(0, 1))
def test_each_nodes_own_phase_error_is_told_from_the_common_one(variances, common):
    found = phase_errors(arrivals(variances, 20_000, common=common))
    assert found == pytest.approx(variances, rel=0.1, abs=0.04)


def test_the_worth_of_snr_is_the_gradient_of_the_mse():
    snrs = np.random.default_rng(0).uniform(0, 3, 60)
    worth = _mses(snrs, 3, 0.98, 0.02)[1]
    slopes = approx_fprime(snrs, lambda x: _mses(x, 3, 0.98, 0.02)[0].sum())
    assert worth == pytest.approx(-slopes, rel=0.1)  # but for the MSE that it starts from


def test_the_history_keeps_the_newest_frames_in_order():
    history = History(1, 3)
    for frame in range(5):
        history.add([frame], [1j * frame])
    assert history.rows()[1].ravel().tolist() == [2j, 3j, 4j]


def test_neither_a_slip_nor_the_limits_wind_the_target_loop_up():
    experiment = load(None)
    loop = TargetLoop(0.05, KalmanFilter.of(experiment), Layout(experiment.air, 4))
    for mse, erased, reached in [(0.05, False, True), (0.9, True, True), (0.2, False, False)]:
        for _ in range(100):
            loop.observe(np.full(22, mse), erased, reached)
    assert loop.goal == pytest.approx(0.05)
    loop.observe(np.full(22, 0.06), False, True)
    assert loop.goal < 0.05
