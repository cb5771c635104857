"""The stated noise of each combination, against the scatter of many simulated steps."""

import numpy as np
import pytest

from fc.access import Slots, access_of
from testbed.experiment import load
from testbed.model import WhiteNoise

STEPS, NOISES = 40_000, np.array([0.5, 0.05, 0.3, 0.1])
ARRIVALS = np.array([1 + 0.5j, 2, -0.3j, 1 - 1j])


def drawn(real):
    theta = WhiteNoise(1, 0, "theta", real=real).take(0, STEPS)
    sensors = np.stack(
        [WhiteNoise(s, 0, i, real=real).take(0, STEPS) for i, s in enumerate(NOISES)]
    )
    receiver = np.stack([WhiteNoise(0.5, 1, i).take(0, STEPS) for i in range(4)])
    return theta, (theta + sensors).T, receiver.T


def scatter(measurement, theta):
    return np.mean(abs(measurement.received - measurement.gain * theta) ** 2)


@pytest.mark.parametrize("real", [False, True])
def test_a_coherent_sum(real):
    theta, observed, noise = drawn(real)
    received, gains = observed @ ARRIVALS + noise[:, 0], np.full((1, STEPS), ARRIVALS.sum())
    access = access_of(load(None, [f"process.real={real}"]))
    found = access.combine(Slots(received[None], gains, np.zeros(gains.shape), ARRIVALS[None]))
    assert scatter(found, theta) == pytest.approx(found.noise[0], rel=0.03)
    assert found.received.imag.any() != real


@pytest.mark.parametrize("real", [False, True])
def test_orthogonal_snrs_add(real):
    theta, observed, noise = drawn(real)
    gains = np.tile(ARRIVALS, (STEPS, 1))
    access = access_of(load(None, [f"process.real={real}", "air.access=orthogonal"]))
    found = access.combine(
        Slots((observed * gains + noise).T, gains.T, np.zeros(gains.T.shape), gains)
    )
    power = abs(ARRIVALS) ** 2
    assert 1 / found.noise[0] == pytest.approx(np.sum(power / (power * NOISES + 0.5 / (1 + real))))
    assert scatter(found, theta) == pytest.approx(found.noise[0], rel=0.03)


def test_by_wire_a_missing_reading_counts_for_nothing_and_a_noiseless_one_for_all():
    access = access_of(load(None, ["nodes.d.noise_variance=0"]))
    gap = np.nan
    found = access.wired(np.array([[1, 2, gap, gap], [gap] * 4, [1, 2, 3, 4]], complex))
    assert found.received == pytest.approx([(1 * 2 + 2 * 20) / 22, 0, 4])
    assert found.gain.tolist() == [1, 0, 1]
    assert found.noise[0] == pytest.approx(1 / 22)
