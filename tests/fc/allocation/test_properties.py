"""What must hold on any network, also where no convex solver is accurate enough to ask."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fc.allocation import (
    Network,
    filtered_mse,
    min_mse_sensor_power,
    min_mse_sum_power,
    min_peak_power,
    min_sum_power,
    power,
    reach_target,
    snr,
)

PRIOR = 0.5
seeds, sizes = st.integers(0, 10**6), st.sampled_from([1, 2, 3, 5, 10, 30, 60])
quick = settings(max_examples=60)


def all_four(net, limits, total, target):
    return [
        min_mse_sum_power(net, total, limits),
        min_mse_sensor_power(net, limits),
        reach_target(net, PRIOR, target, limits, "total")[0],
        reach_target(net, PRIOR, target, limits, "peak")[0],
    ]


def goals(net, limits):
    """A budget and a target at which some limits bind."""
    best = snr(net, min_mse_sensor_power(net, limits))
    return 0.4 * np.median(limits.sum(axis=-1)), 1 / (1 / PRIOR + 0.9 * np.median(best))


def changed(net, **changes):
    names = ("channel", "sensor_noise", "fc_noise", "signal_variance", "channel_error")
    return Network(**{name: getattr(net, name) for name in names} | changes)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-7 * np.max(np.abs(expected)))


@quick
@given(seeds, sizes)
def test_permuting_sensors_permutes_gains(draw, seed, n):
    net, limits = draw(seed, (n,))
    order = np.random.default_rng(seed).permutation(n)
    arrays = ("channel", "sensor_noise", "channel_error")
    other = changed(net, **{name: getattr(net, name)[order] for name in arrays})
    goal = goals(net, limits)
    assert_close(
        all_four(other, limits[order], *goal), np.array(all_four(net, limits, *goal))[:, order]
    )


@quick
@given(seeds, sizes, st.floats(-6, 3), st.floats(0, 6), st.floats(-4, 4))
def test_units_of_channel_and_power_do_not_matter(draw, seed, n, decades, phase, power_decades):
    net, limits = draw(seed, (n,))
    k, p = 10**decades, 10**power_decades
    other = changed(
        net,
        channel=net.channel * k * np.exp(1j * phase),
        channel_error=net.channel_error * k**2,
        fc_noise=net.fc_noise * k**2 * p,
    )
    total, target = goals(net, limits)
    expected = np.array(all_four(net, limits, total, target)) * np.sqrt(p) * np.exp(-1j * phase)
    assert_close(all_four(other, limits * p, total * p, target), expected)


@quick
@given(seeds, sizes, st.floats(0.05, 2), st.booleans())
def test_least_total_power_inverts_least_mse(draw, seed, n, share, limited):
    net, limits = draw(seed, (n,))
    gains = min_mse_sum_power(net, share * limits.sum(), limits := limits if limited else None)
    assert_close(min_sum_power(net, PRIOR, filtered_mse(net, gains, PRIOR), limits), gains)


@quick
@given(seeds, sizes, st.floats(0.1, 1000))
def test_least_peak_power_inverts_least_mse_at_equal_limits(draw, seed, n, limit):
    net, _ = draw(seed, (n,))
    gains = min_mse_sensor_power(net, limit)
    target = filtered_mse(net, gains, PRIOR)
    assert_close(min_peak_power(net, PRIOR, target), gains)
    assert_close(min_peak_power(net, PRIOR, target, limit), gains)


@quick
@given(seeds, sizes)
def test_channel_error_acts_as_sensor_noise(draw, seed, n):
    net, limits = draw(2 * seed + 1, (n,))
    # Adding to s would add to D too, so take the same amount from the signal's variance.
    extra = 0.2 * net.signal_variance
    error = extra * abs(net.channel) ** 2 / net.observed_variance
    noisier = changed(
        net,
        sensor_noise=net.sensor_noise + extra,
        signal_variance=net.signal_variance - extra,
        channel_error=0,
    )
    goal = goals(noisier, limits)
    assert_close(
        all_four(changed(net, channel_error=error), limits, *goal), all_four(noisier, limits, *goal)
    )


@pytest.mark.parametrize("wild", [False, True])
@pytest.mark.parametrize("n", [1, 2, 4, 12, 30])
def test_a_batch_equals_its_rows_and_keeps_the_limits(draw, n, wild):
    net, limits = draw(n, (150, n), wild)
    total, target = goals(net, limits)
    batch = np.array(all_four(net, limits, total, target))
    assert power(net, batch[0]).sum(axis=1).max() <= total * (1 + 1e-12)
    for gains in batch:
        assert np.all(power(net, gains) <= limits * (1 + 1e-12))
    for row in range(150):
        arrays = ("channel", "sensor_noise", "channel_error")
        one = changed(net, **{name: getattr(net, name)[row] for name in arrays})
        alone = all_four(one, limits[row], total, target)
        assert power(one, alone[0]).sum() <= total * (1 + 1e-12)
        for gains, expected in zip(alone, batch[:, row], strict=True):
            assert_close(gains, expected)
            assert np.all(power(one, gains) <= limits[row] * (1 + 1e-12))


def slopes(net, gains):
    """d log SNR / d log |g| of each sensor, as what it adds in signal and what it adds in noise."""
    z = (net.channel * gains).real
    noise = z**2 * net.sensor_noise + net.channel_error * power(net, gains)
    return z / z.sum(), noise / (noise.sum() + net.fc_noise)


@pytest.mark.parametrize("n", [20, 300, 100_000])
@pytest.mark.parametrize("seed", [0, 1])
def test_optimality_conditions_on_wild_networks(draw, seed, n):
    """Below its limit a sensor's power is worth exactly one common price; at it, no less."""
    net, limits = draw(seed, (n,), wild=True)
    total = power(net, min_mse_sensor_power(net, limits)).sum() / 2
    target = filtered_mse(net, min_mse_sum_power(net, total / 2, limits), PRIOR)
    results = all_four(net, limits, total, target)
    used = (net.channel != 0) & (limits > 0)
    for index, gains in enumerate(results):
        spent = power(net, gains)
        assert np.all(spent <= limits * (1 + 1e-12))
        assert np.all(spent[used] > 0) and not spent[~used].any()
        caps = np.minimum(limits, spent.max()) if index == 3 else limits
        free = used & (spent < caps * (1 - 1e-9))
        signal, noise = slopes(net, gains)
        price = (signal - noise)[free].sum() / spent[free].sum() if index in (0, 2) else 0
        assert price >= 0
        np.testing.assert_allclose(signal[free], (noise + price * spent)[free], rtol=1e-6)
        assert np.all(signal >= (noise + price * spent) * (1 - 1e-6))
    assert power(net, results[0]).sum() == pytest.approx(total, rel=1e-12)
    for gains in results[2:]:
        assert filtered_mse(net, gains, PRIOR) == pytest.approx(target, rel=1e-11)
