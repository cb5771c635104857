"""Orthogonal access against cvxpy, the optimality conditions and figures worked out apart."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

from fc import allocation
from fc.allocation import InfeasibleTarget, Network, orthogonal, power
from testbed.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PRIOR = 0.5
BENCH = Network(1 / np.array([2, 4, 6, 8]), [0.5, 0.05, 0.3, 0.1], 0.5)


def target_for(snr):
    return 1 / (1 / PRIOR + snr)


def steady_mse(snr, alpha):
    mse = 1.0
    for _ in range(1000):
        mse = 1 / (1 / (alpha**2 * mse + 1 - alpha**2) + snr)
    return mse


def test_the_built_in_bench():
    gains = orthogonal.min_mse_sum_power(BENCH, 300, 150)
    assert power(BENCH, gains) == pytest.approx([19.7, 150, 41.7, 88.5], abs=0.05)
    snr = orthogonal.snr(BENCH, gains)
    assert steady_mse(snr, 0.95) == pytest.approx(0.0470, abs=5e-5)
    assert steady_mse(snr, 0.95**4) == pytest.approx(0.0595, abs=5e-5)


def test_the_modules_can_be_swapped():
    for name in orthogonal.__all__:
        ours, theirs = (inspect.signature(getattr(m, name)) for m in (orthogonal, allocation))
        assert ours == theirs


def test_mse_matches_a_simulation_with_channel_error():
    rng = np.random.default_rng(0)

    def normal(variance, columns):
        return rng.normal(size=(100_000, 2 * columns)).view(complex) * np.sqrt(variance / 2)

    net = Network([0.5, 0.3j], [0.4, 0.1], 0.5, signal_variance=2, channel_error=[0.05, 0.02])
    gains, theta = np.array([2, 1 - 3j]), normal(2, 1)
    sent = gains * (theta + normal(net.sensor_noise, 2))
    slots = (net.channel + normal(net.channel_error, 2)) * sent + normal(0.5, 2)
    residual = np.linalg.lstsq(slots, theta)[1][0] / len(slots)
    assert orthogonal.filtered_mse(net, gains, prior_mse=2) == pytest.approx(residual, rel=0.02)


def convex_form(net, limits):
    """The powers, their SNR and their constraints in cvxpy."""
    share = cp.Variable(len(limits), nonneg=True)
    signal = abs(net.channel) ** 2 / net.observed_variance * limits / net.fc_noise
    noise = signal * net.sensor_noise + net.channel_error * limits / net.fc_noise
    ceiling = np.divide(signal, noise, out=np.zeros_like(signal), where=noise > 0)
    snr = ceiling @ (1 - cp.inv_pos(1 + cp.multiply(noise, share)))
    return cp.multiply(limits, share), snr + (signal * (noise == 0)) @ share, [share <= 1]


@pytest.mark.parametrize("seed", range(30))
def test_all_four_against_cvxpy(draw, seed):
    net, limits = draw(seed, (2 + seed % 8,))
    powers, snr, within = convex_form(net, limits)
    share = np.random.default_rng(seed).uniform(0.1, 0.95)

    def optimum(objective, *more):
        value = cp.Problem(objective, [*within, *more]).solve(cp.CLARABEL)
        return pytest.approx(value, rel=2e-5, abs=1e-6)

    best = orthogonal.snr(net, orthogonal.min_mse_sensor_power(net, limits))
    assert best == optimum(cp.Maximize(snr))
    total, beta = share * limits.sum(), share * best
    gains = orthogonal.min_mse_sum_power(net, total, limits)
    assert orthogonal.snr(net, gains) == optimum(cp.Maximize(snr), cp.sum(powers) <= total)
    gains = orthogonal.min_sum_power(net, PRIOR, target_for(beta), limits)
    assert power(net, gains).sum() == optimum(cp.Minimize(cp.sum(powers)), snr >= beta)
    gains = orthogonal.min_peak_power(net, PRIOR, target_for(beta), limits)
    assert power(net, gains).max() == optimum(cp.Minimize(cp.max(powers)), snr >= beta)


@pytest.mark.parametrize("limited", [True, False])
@pytest.mark.parametrize("shape", [(500, 1), (500, 4), (100, 30), (2, 20_000)])
@pytest.mark.parametrize("seed", [0, 1])
def test_optimality_conditions_on_wild_networks(draw, seed, shape, limited):
    """No sensor that could take more power would make better use of it than one that has some."""
    net, limits = draw(seed, shape, wild=True)
    total = np.median(limits.sum(axis=1)) / 3
    limits = limits if limited else np.where(limits > 1, np.inf, limits)
    best = orthogonal.min_mse_sum_power(net, total, limits)
    target = np.median(orthogonal.filtered_mse(net, best, PRIOR))
    least, reached = orthogonal.reach_target(net, PRIOR, target, limits, "total")
    level, also_reached = orthogonal.reach_target(net, PRIOR, target, limits, "peak")
    limits = np.where(net.channel == 0, 0, limits)

    assert power(net, best).sum(1) == pytest.approx(np.minimum(total, limits.sum(1)), rel=1e-12)
    assert reached.any() and np.array_equal(reached, also_reached)
    for gains in (least, level):
        mse = orthogonal.filtered_mse(net, gains, PRIOR)
        assert mse[reached] == pytest.approx(target, rel=1e-11)
        assert np.all(mse[~reached] > target)
    for gains in (best, least, level):
        assert np.all(power(net, gains) <= limits * (1 + 1e-12))
        assert np.allclose(net.channel * gains, abs(net.channel * gains), rtol=1e-12, atol=0)
    spent = power(net, level)[reached]
    assert spent == pytest.approx(np.minimum(limits[reached], spent.max(1, keepdims=True)))
    signal = abs(net.channel) ** 2 / net.observed_variance
    noise = signal * net.sensor_noise + net.channel_error
    for gains, rows in ((best, slice(None)), (least, reached)):
        spent = power(net, gains)
        worth = signal / (noise * spent + net.fc_noise) ** 2
        takers = worth.max(1, where=spent < limits * (1 - 1e-9), initial=0)
        givers = worth.min(1, where=spent > 0, initial=np.inf)
        assert np.all((takers <= givers * (1 + 1e-9))[rows])


@pytest.mark.parametrize("solve", [orthogonal.min_sum_power, orthogonal.min_peak_power])
def test_targets_at_the_edges(solve):
    bound = target_for(np.sum(1 / BENCH.sensor_noise))
    with pytest.raises(InfeasibleTarget) as caught:
        solve(BENCH, PRIOR, bound)
    assert caught.value.best_mse == pytest.approx(bound, rel=1e-12)
    near = bound * (1 + 1e-9)
    assert orthogonal.filtered_mse(BENCH, solve(BENCH, PRIOR, near), PRIOR) == pytest.approx(
        near, rel=1e-12
    )
    with pytest.raises(InfeasibleTarget) as caught:
        solve(BENCH, PRIOR, 0.03, 10)
    assert power(BENCH, solve(BENCH, PRIOR, caught.value.best_mse, 10)) == pytest.approx(10)
    assert not solve(BENCH, PRIOR, PRIOR).any()


def test_noiseless_sensors_fill_in_the_order_of_their_channels():
    net = Network([1, 2j, 2, 0, 3], 0, 0.5)
    gains = orthogonal.min_mse_sum_power(net, 30, [np.inf, 20, 20, np.inf, 4])
    assert power(net, gains) == pytest.approx([0, 13, 13, 0, 4])
    assert power(net, orthogonal.min_sum_power(net, PRIOR, target_for(18))) == pytest.approx(
        [0, 0, 0, 0, 1]
    )


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
@pytest.mark.parametrize(("channel", "limit"), [(0, 5), (0, np.inf), (1, 0)])
def test_nobody_can_be_heard(shape, channel, limit):
    net = Network(np.full(shape, channel), 0.1, 0.5)
    assert not orthogonal.min_mse_sum_power(net, 10, limit).any()
    assert not orthogonal.min_mse_sensor_power(net, limit).any()
    for least in ("total", "peak"):
        gains, reached = orthogonal.reach_target(net, PRIOR, 0.1, limit, least)
        assert gains.shape == shape and not gains.any() and not np.any(reached)


def test_no_budget_and_no_limit():
    assert not orthogonal.min_mse_sum_power(BENCH, 0).any()
    with pytest.raises(InputError, match="infinite power"):
        orthogonal.min_mse_sensor_power(BENCH, [1, 1, np.inf, 1])
    gains, reached = orthogonal.reach_target(BENCH, PRIOR, 0.01, None)
    assert reached is False and not gains.any()
