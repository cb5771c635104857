"""The effective gain between the pilots, against gains whose whole path is known."""

import numpy as np
import pytest

from fc.estimation.gain import Anchor, GainEstimator
from testbed.experiment import load
from testbed.frame import Layout

LAYOUT = Layout(load(None).air, 4)
SLOTS = LAYOUT.slot_times / LAYOUT.length  # in frames, as are the times of the node pilots
ENDS = LAYOUT.pilot_time / LAYOUT.length - np.array([1, 0])


@pytest.fixture(scope="module")
def estimator():
    return GainEstimator(LAYOUT, 1.0)


def noise(rng, variance, count):
    return rng.normal(size=(count, 2)) @ [1, 1j] * np.sqrt(variance / 2)


@pytest.mark.parametrize("wander", [0.0, 1e-3, 1.0])
@pytest.mark.parametrize("has_ends", [True, False])
def test_a_gain_on_a_straight_line_is_found_exactly(estimator, wander, has_ends):
    def line(times):
        return 3 - 1j + (0.5 + 2j) * times

    ends = tuple(Anchor(value, 0.01) for value in line(ENDS)) if has_ends else None
    gain = estimator(line(SLOTS[LAYOUT.precoded]), 0.01, wander, ends)
    assert gain.values[LAYOUT.data] == pytest.approx(line(SLOTS[LAYOUT.data]), abs=1e-4)


def test_with_no_wander_it_is_a_least_squares_line(estimator):
    pilots = 5 + noise(np.random.default_rng(0), 0.01, len(LAYOUT.precoded))
    line = np.polyfit(SLOTS[LAYOUT.precoded], pilots, 1)
    gain = estimator(pilots, 0.01, 0.0, None)
    assert gain.values == pytest.approx(np.polyval(line, SLOTS), abs=1e-3)


@pytest.mark.parametrize("wander", [1e-3, 0.04, 0.64])
def test_the_stated_variance_is_the_true_one_for_a_random_walk(estimator, wander):
    rng, errors, stated = np.random.default_rng(1), [], []
    fine = np.linspace(-1, 1, 2 * LAYOUT.slots * 16 + 1)
    inside = (LAYOUT.air.slot - 2 * LAYOUT.air.guard) / LAYOUT.length
    means = abs(fine - SLOTS[:, None]) < inside / 2
    means = means / means.sum(axis=1, keepdims=True)
    for _ in range(400):
        path = 1 + noise(rng, wander * (fine[1] - fine[0]), len(fine)).cumsum()
        true = means @ path.real + 1j * (means @ path.imag)
        ends = np.interp(ENDS, fine, path) + noise(rng, 0.005, 2)
        pilots = true[LAYOUT.precoded] + noise(rng, 0.01, len(LAYOUT.precoded))
        gain = estimator(pilots, 0.01, wander, tuple(Anchor(x, 0.005) for x in ends))
        errors.append(abs(gain.values - true)[LAYOUT.data] ** 2)
        stated.append(gain.variances[LAYOUT.data])
    assert np.mean(errors) == pytest.approx(np.mean(stated), rel=0.12)


def test_pilots_that_disagree_give_no_gain(estimator):
    pilots, ends = np.ones(len(LAYOUT.precoded), complex), (Anchor(1 + 0j, 1e-3),) * 2
    assert estimator(pilots, 1e-3, 1e-3, ends) is not None
    pilots[1] = -1
    assert estimator(pilots, 1e-3, 1e-3, ends) is None
