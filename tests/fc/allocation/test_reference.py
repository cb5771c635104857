"""The exact solvers against the paper's formulations in cvxpy."""

import numpy as np
import pytest

from fc import allocation
from fc.allocation import InfeasibleTarget, Network, filtered_mse, power, reference, snr
from testbed.errors import InputError

PRIOR = 0.5
ACCURACY = 2e-6  # of the SDP solver
NETWORKS = 100  # for each problem, and other ones for each


def networks(draw, first_seed):
    for seed in range(first_seed, first_seed + NETWORKS):
        net, limits = draw(seed, (12 if seed % NETWORKS == 0 else 1 + seed % 5,))
        yield net, limits, np.random.default_rng(seed).uniform(0.3, 1.1)


def test_sensor_power(draw):
    for net, limits, _ in networks(draw, 0):
        fast, slow = (m.min_mse_sensor_power(net, limits) for m in (allocation, reference))
        assert snr(net, fast) == pytest.approx(snr(net, slow), rel=ACCURACY)
        assert snr(net, fast) >= snr(net, slow) * (1 - 1e-12)
        assert np.all(power(net, fast) <= limits * (1 + 1e-12))
        assert np.all(power(net, slow) <= limits * (1 + 1e-12))


def test_sum_power(draw):
    for net, limits, share in networks(draw, 1000):
        total = share * limits.sum()
        fast, slow = (m.min_mse_sum_power(net, total, limits) for m in (allocation, reference))
        assert snr(net, fast) == pytest.approx(snr(net, slow), rel=ACCURACY)
        assert snr(net, fast) >= snr(net, slow) * (1 - 1e-12)
        for gains in (fast, slow):
            assert np.all(power(net, gains) <= limits * (1 + 1e-12))
            assert power(net, gains).sum() <= total * (1 + 1e-12)
        assert allocation.min_mse_sum_power(net, total) == pytest.approx(
            reference.min_mse_sum_power(net, total), rel=1e-9
        )


@pytest.mark.parametrize(
    ("least", "cost", "first_seed"), [("total", np.sum, 2000), ("peak", np.max, 3000)]
)
def test_least_power(draw, least, cost, first_seed):
    outcomes = set()
    for net, limits, share in networks(draw, first_seed):
        greatest = snr(net, allocation.min_mse_sensor_power(net, limits))
        target = 1 / (1 / PRIOR + np.sqrt(share) * max(greatest, 0.01))
        fast, reached = allocation.reach_target(net, PRIOR, target, limits, least)
        slow, also_reached = reference.reach_target(net, PRIOR, target, limits, least)
        assert reached == also_reached
        assert snr(net, fast) == pytest.approx(snr(net, slow), rel=ACCURACY)
        assert np.all(power(net, fast) <= limits * (1 + 1e-12))
        if reached:
            assert cost(power(net, fast)) == pytest.approx(
                cost(power(net, slow)), rel=10 * ACCURACY
            )
        outcomes.add(reached)
    assert outcomes == {True, False}


@pytest.mark.parametrize("seed", range(8))
def test_least_power_without_limits(draw, seed):
    net, _ = draw(seed, (6,))
    target = filtered_mse(net, allocation.min_mse_sum_power(net, 100), PRIOR)
    assert allocation.min_sum_power(net, PRIOR, target) == pytest.approx(
        reference.min_sum_power(net, PRIOR, target), rel=1e-8
    )
    fast, slow = (m.min_peak_power(net, PRIOR, target) for m in (allocation, reference))
    assert power(net, fast).max() == pytest.approx(power(net, slow).max(), rel=ACCURACY)


@pytest.mark.parametrize("name", ["min_sum_power", "min_peak_power"])
@pytest.mark.parametrize("limits", [None, 20, [20, np.inf], 0])
def test_both_give_the_same_best_mse(name, limits):
    net, best = Network([0.5, 0.2j], [0.1, 0.2], 0.5), []
    for module in (allocation, reference):
        with pytest.raises(InfeasibleTarget) as caught:
            getattr(module, name)(net, PRIOR, 0.01, limits)
        best.append(caught.value.best_mse)
    assert best[0] == pytest.approx(best[1], rel=ACCURACY)


def test_refuses_what_the_sdp_cannot_hold():
    with pytest.raises(InputError, match="one network at a time"):
        reference.min_mse_sensor_power(Network(np.ones((2, 2)), 0.1, 0.5), 1)
    with pytest.raises(InputError, match="at most 64 sensors"):
        reference.min_mse_sensor_power(Network(np.ones(500), 0.1, 0.5), 1)
