"""The gains and the combiner for several antennas, against independent solutions."""

import numpy as np
import pytest
from scipy.optimize import minimize

from fc import allocation
from fc.allocation import Network, antennas
from fc.allocation.kernels.combining import for_weakest
from rigs.antennas import paper_networks
from testbed.errors import InputError
from testbed.seeds import complex_normal

TOTAL = 30.0


def for_total(net):
    return allocation.min_mse_sum_power(net, TOTAL)


def drawn(seed, *shape):
    return paper_networks(np.random.default_rng(seed), *shape)


def textbook_snr(net, channels, gains):
    """(H g)^H R^-1 H g, where R is the covariance of all the noise at the antennas."""
    arrivals = channels * gains
    unknown = np.sum(abs(gains) ** 2 * net.channel_error * net.observed_variance)
    noise = (arrivals * net.sensor_noise) @ arrivals.conj().T
    noise += (net.fc_noise + unknown) * np.eye(len(channels))
    return np.vdot(arrivals.sum(axis=1), np.linalg.solve(noise, arrivals.sum(axis=1))).real


@pytest.mark.parametrize("count", [1, 2, 4, 9])
@pytest.mark.parametrize("error", [0.0, 0.02])
def test_the_combiner_gives_the_greatest_snr(count, error):
    net, channels = drawn(count, count, 4)
    net = net.with_channel(net.channel, error)
    gains = 3 * complex_normal(np.random.default_rng(1), 4)
    combiner, best = antennas.combiner(net, channels, gains), textbook_snr(net, channels, gains)
    assert np.linalg.norm(combiner) == pytest.approx(1)
    combined = net.with_channel(combiner.conj() @ channels, error)
    assert allocation.snr(combined, gains) == pytest.approx(best)
    assert antennas.snr(net, channels, gains) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(6))
def test_the_gains_match_a_general_optimiser(seed):
    net, channels = drawn(seed, 2 + seed % 3, 3)

    def loss(parts):
        gains = parts.view(complex)
        gains = gains * np.sqrt(TOTAL / allocation.power(net, gains).sum())
        return -textbook_snr(net, channels, gains)

    starts = np.random.default_rng(seed).standard_normal((3, 6))
    best = max(-minimize(loss, start).fun for start in starts)
    gains = antennas.best_gains(net, channels, for_total)
    assert allocation.power(net, gains).sum() == pytest.approx(TOTAL)
    assert textbook_snr(net, channels, gains) == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("count", [1, 2, 256])
def test_one_sensor_gets_maximum_ratio_combining(count):
    net, channels = drawn(0, count, 1)
    arriving = np.sum(abs(channels) ** 2) * TOTAL / net.observed_variance[0]
    gains = antennas.best_gains(net, channels, for_total)
    closed_form = arriving / (arriving * net.sensor_noise[0] + net.fc_noise)
    assert antennas.snr(net, channels, gains) == pytest.approx(closed_form)


@pytest.mark.parametrize(("count", "mse"), [(1, 0.148), (2, 0.114), (4, 0.0877)])
def test_the_mean_mse_is_that_of_an_independent_study(count, mse):
    net, channels = drawn(0, count, 4, 1500)
    snrs = antennas.snr(net, channels, antennas.best_gains(net, channels, for_total))
    assert np.mean(1 / (2 + snrs)) == pytest.approx(mse, rel=0.05)


def test_a_batch_gives_what_each_of_its_draws_gives_alone():
    net, channels = drawn(0, 3, 2, 5)
    together = antennas.snr(net, channels, antennas.best_gains(net, channels, for_total))
    for h, noises, snr in zip(channels, net.sensor_noise, together, strict=True):
        one = Network(1.0, noises, 0.5)
        assert antennas.snr(one, h, antennas.best_gains(one, h, for_total)) == pytest.approx(snr)


def test_a_sensor_that_the_strongest_direction_does_not_hear_is_used():
    net, channels = Network(1.0, [0.1, 0.1], 0.5), np.diag([0.5, 0.4])
    gains = antennas.best_gains(net, channels, lambda n: allocation.min_mse_sensor_power(n, 50.0))
    arriving = np.array([0.25, 0.16]) * 50 / 1.1
    assert antennas.snr(net, channels, gains) == pytest.approx(
        np.sum(arriving / (0.1 * arriving + 0.5)), rel=1e-4
    )


def test_a_target_is_met_with_less_power_than_through_any_one_antenna():
    net, channels = drawn(0, 3, 4)

    def solver(net):
        return allocation.min_sum_power(net, 0.5, 0.1)

    gains = antennas.best_gains(net, channels, solver)
    assert antennas.snr(net, channels, gains) == pytest.approx(8.0, rel=1e-4)
    alone = [allocation.power(net, solver(net.with_channel(row))).sum() for row in channels]
    assert allocation.power(net, gains).sum() < min(alone)


def test_the_weakest_sensor_is_as_strong_as_a_search_of_all_combiners_makes_it():
    angles, phases = np.meshgrid(np.linspace(0, np.pi / 2, 60), np.linspace(0, 2 * np.pi, 120))
    grid = np.array([np.cos(angles), np.sin(angles) * np.exp(1j * phases)]).reshape(2, -1).T
    needs, shares = np.array([1.0, 2.0, 0.5, 1.0, 0.0]), []
    for channels in drawn(0, 2, 5, 100)[1]:
        combiner = np.array([1, 0j])
        for_weakest(channels, needs, combiner)
        weakest = (abs(np.vstack([combiner, grid]).conj() @ channels)[:, :4] / needs[:4]).min(
            axis=1
        )
        assert np.linalg.norm(combiner) == pytest.approx(1)
        shares.append(weakest[0] / weakest[1:].max())
    assert min(shares) > 0.9 and np.mean(shares) > 0.99


@pytest.mark.parametrize("channels", [np.zeros((3, 2)), np.ones((2, 2))])
def test_silence_still_has_a_combiner_of_unit_length(channels):
    net = Network(1.0, [0.0, 0.1], 0.5)
    assert np.linalg.norm(antennas.combiner(net, channels, [0, 0])) == pytest.approx(1)
    assert antennas.snr(net, channels, [0, 0]) == 0
    assert np.isfinite(antennas.best_gains(net, channels, for_total)).all()


@pytest.mark.parametrize(
    ("channels", "gains", "message"),
    [
        (np.ones(2), [1, 1], r"give \[antennas, 2\]"),
        (np.ones((2, 3)), [1, 1], "the network has 2 sensors"),
        ([[1, np.nan]], [1, 1], r"channels\[0, 1\] must be finite"),
        (np.ones((3, 2)), [1, 1, 1], "gains has shape"),
    ],
)
def test_bad_input_is_refused(channels, gains, message):
    with pytest.raises(InputError, match=message):
        antennas.snr(Network(1.0, [0.1, 0.1], 0.5), channels, gains)
