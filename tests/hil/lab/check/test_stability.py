"""Allan deviations from made-up pilots, against allantools."""

import allantools
import numpy as np
import pytest

from hil.lab.check.stability import crystals, pair_of, phase_error, phase_steps
from hil.sim.clock import Clock

CARRIER, FRAME = 915e6, 0.004
TIMES = np.arange(5000) * FRAME


def crystal(allan, seed):
    """Its time error in s at each frame."""
    return Clock(0.0, allan, np.random.default_rng(seed)).error(TIMES)


def measured(error, snr=25.0, missing=None):
    rng, noise = np.random.default_rng(0), 10 ** (-snr / 10) / 2
    pilots = np.exp(2j * np.pi * CARRIER * error)
    pilots += rng.normal(0, noise**0.5, (len(error), 2)) @ [1, 1j]
    if missing is not None:
        pilots[missing] = np.nan
    return pair_of(phase_steps(pilots) / (2 * np.pi * CARRIER * FRAME), FRAME, CARRIER, noise)


def reference(error):
    return allantools.oadev(error, rate=1 / FRAME, taus=[0.1])[1][0]


@pytest.mark.parametrize(("allan", "snr"), [(3e-10, 12), (1e-9, 25), (1.3e-8, 25)])
def test_the_noise_of_the_pilots_is_taken_out(allan, snr):
    error = crystal(allan, 1)
    assert measured(error, snr).variance ** 0.5 == pytest.approx(reference(error), rel=0.15, abs=0)


def test_lost_locks_leave_the_figure_alone():
    error = crystal(5e-9, 2)
    pair = measured(error, missing=np.arange(len(error)) % 23 < 8)
    assert pair.variance**0.5 == pytest.approx(reference(error), rel=0.2, abs=0)


@pytest.mark.parametrize(
    "allans",
    [(1e-9, 1e-9), (1e-9, 1e-9, 1e-8), (1e-9, 1e-9, 1e-9, 4e-9), (8e-9, 1e-9, 1e-9)],
    ids=["one node", "a poor node", "a fair node", "a poor fusion center"],
)
def test_each_crystal_gets_its_own_share(allans):
    fc, *nodes = (crystal(allan, seed) for seed, allan in enumerate(allans))
    center, each = crystals([measured(node - fc) for node in nodes])
    ratios = np.array([x.allan_deviation for x in (center, *each)]) / allans
    assert np.all((ratios > 1 / 1.3) & (ratios < 1.3))


def test_what_cannot_be_measured_is_a_bound():
    shared = crystals([measured(np.zeros(len(TIMES)))])[1][0]
    assert shared.bound == "at most"
    assert shared.allan_deviation < 2e-10
    wild = crystals([measured(crystal(1e-7, 1) - crystal(1e-7, 2))])[1][0]
    assert wild.bound == "at least"
    assert 5e-9 < wild.allan_deviation < 1e-7
    assert measured(crystal(1e-9, 1), missing=slice(5, None)) is None


def test_the_phase_error_is_that_of_the_best_linear_prediction():
    phase = 2 * np.pi * CARRIER * crystal(3e-9, 3)
    past = np.lib.stride_tricks.sliding_window_view(np.diff(phase), 60)[:-5]
    future = (phase[5:] - phase[:-5])[60:]
    error = future - past @ np.linalg.lstsq(past, future)[0]
    assert phase_error(3e-9, CARRIER, 5 * FRAME) == pytest.approx(error.var(), rel=0.15)
