import numpy as np
import pytest
from scipy import special, stats

from hil.sim.fading import Fading
from testbed.experiment import load

DISTANCES = np.array([2, 4, 6, 8])


def channels(times, *overrides):
    return Fading(load(None, [f"simulator.{x}" for x in overrides])).at(times)


@pytest.mark.parametrize("exponent", [1, 2])
def test_path_loss(exponent):
    h = channels(np.arange(3.0), "fading=none", f"path_loss_exponent={exponent}")
    assert abs(h) == pytest.approx(np.tile(DISTANCES ** -float(exponent), (3, 1)))
    assert np.ptp(np.angle(h[0])) > 0.5


def test_rayleigh_sizes_and_clarkes_correlation():
    h = channels(np.arange(200_000) * 2e-3, "fading=rayleigh", "doppler=10") * DISTANCES
    assert stats.kstest(abs(h).ravel(), stats.rayleigh(scale=0.5**0.5).cdf).statistic < 0.015
    for lag in (5, 19, 30, 55):
        measured = np.mean(h[lag:] * h[:-lag].conj())
        assert measured == pytest.approx(special.j0(2 * np.pi * 10 * lag * 2e-3), abs=0.04)
    assert abs(np.mean(h[:, 0] * h[:, 1].conj())) < 0.05


def test_rician_sizes():
    h = channels(np.arange(50_000) * 1e-2, "fading=rician", "doppler=10", "rician_k=6 dB")
    k = 10**0.6
    law = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert stats.kstest(abs(h * DISTANCES).ravel(), law.cdf).statistic < 0.015


def test_knots_agree_with_the_rays():
    times = np.arange(5000) * 1e-4
    dense = channels(times, "fading=rayleigh", "doppler=5")
    sparse = channels(times[::1000], "fading=rayleigh", "doppler=5")
    assert dense[::1000] == pytest.approx(sparse, abs=2e-3)
