import numpy as np
import pytest

from fc import analysis
from fc.allocation import (
    InfeasibleTarget,
    Network,
    equal_power,
    filtered_mse,
    min_mse_sum_power,
    min_sum_power,
    power,
)
from hil.paper.scenario import draw_layout, draw_networks, rayleigh
from testbed.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
PRIOR = 0.5
NETS = [
    Network([0.5, 0.2j, 0, -0.1], [0.5, 0.05, 0, 0.1], 0.5),
    Network([0.5, 0.2j, 0, -0.1], [0.5, 0, 0.2, 0.1], 0.5, 2.0, [0.01, 0.001, 0.1, 0]),
    Network([0.5, 0.2j, -0.1], [0, 0.3, 0], 0.5),
]


@pytest.mark.parametrize("net", NETS)
def test_limits_of_the_optimum(net):
    loud, quiet = min_mse_sum_power(net, 1e13), min_mse_sum_power(net, 1e-9)
    assert analysis.high_snr_gains(net, 1e13) == pytest.approx(loud, rel=1e-6, abs=1e-3)
    assert analysis.low_snr_gains(net, 1e-9) == pytest.approx(quiet, rel=1e-6)
    assert analysis.mse_lower_bound(net, PRIOR) == pytest.approx(filtered_mse(net, loud, PRIOR))


@pytest.mark.parametrize("net", NETS[:2])
def test_feasible_range(net):
    low, high = analysis.feasible_range(net, PRIOR)
    assert min_sum_power(net, PRIOR, low * 1.0001).any()
    assert not min_sum_power(net, PRIOR, high).any()
    with pytest.raises(InfeasibleTarget):
        min_sum_power(net, PRIOR, low)


def test_theorem_2_holds_and_tightens():
    gaps = []
    for n in (20, 200, 2000):
        net = draw_networks(np.random.default_rng(n), (100, n))
        exact = power(net, min_sum_power(net, PRIOR, 0.05)).sum(axis=1)
        lower, upper = analysis.sum_power_bounds(net, PRIOR, 0.05)
        approximate = analysis.approximate_sum_power(net, PRIOR, 0.05)
        assert np.all((approximate < lower) & (lower < exact) & (exact < upper))
        gaps.append(np.median(upper / approximate))
    assert gaps[0] == np.inf  # zeta is above 1
    assert gaps[2] < 1.1 < gaps[1]


def test_theorem_2_is_exact_for_equal_sensors():
    # Ten of them: SNR = 10 / (s + w D / (|h|^2 T)) = 8 at T = 3.2.
    net = Network(np.full(10, 0.5), 0.25, 0.5 * 1.28)
    assert analysis.sum_power_bounds(net, PRIOR, 0.1) == pytest.approx((3.2, 3.2))


@pytest.mark.parametrize("n", [1, 10, 200])
def test_outage_within_monte_carlo_error(n):
    rng, draws = np.random.default_rng(n), 20_000
    layout = draw_layout(rng, n)
    net = layout.with_channel(layout.channel * rayleigh(rng, (draws, n)))
    for total in (30, 300, 3000):
        mse = filtered_mse(net, equal_power(net, total), PRIOR)
        for target in (0.1, 0.2, 0.4):
            p = analysis.outage_probability(layout, total, PRIOR, target)
            assert np.mean(mse > target) == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / draws))


def test_outage_at_the_ends():
    net = NETS[0]
    assert analysis.outage_probability(net, 300, PRIOR, 0.01) == 1
    assert analysis.outage_probability(net, 0, PRIOR, 0.2) == 1
    assert analysis.outage_probability(net, 300, PRIOR, 0.6) == 0
    floor = analysis.outage_probability(net, np.inf, PRIOR, 0.2)
    assert 0 < floor == pytest.approx(analysis.outage_probability(net, 1e12, PRIOR, 0.2))
    with pytest.raises(InputError, match="without channel_error"):
        analysis.outage_probability(NETS[1], 300, PRIOR, 0.2)
