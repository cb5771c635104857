"""Jumps among ordinary changes, and the weights that phase errors give, on drawn phases."""

import numpy as np
import pytest

from fc.receiver.locks import LOCK
from fc.sums.outcome import Unsteady
from fc.sums.steadiness import FADING, STILL, Agreement, Changes

EQUAL, ONE_LARGE = np.ones(4), np.array([30.0, 1, 1, 1])
NOISE = 3e-4  # of a frame, as a share of the sum's power


class Pilots:
    """Four nodes whose arrivals have changed by `usual` rms in each of 100 frames."""

    def __init__(self, usual, is_real=True):
        self.rng, self.usual, self.locks = np.random.default_rng(0), usual, np.zeros(4, LOCK)
        self.locks["before"], self.locks["tracker"]["dt"] = 2j, 0.004
        self.changes = Changes(4, is_real, self.locks)
        for _ in range(100):
            self.spoil(0, EQUAL)

    def spoil(self, jump, sizes):
        """Whether a frame is refused whose arrivals also change by the factor exp(`jump`)."""
        self.locks["pilot"] = 2j * np.exp(self.usual * self.rng.normal(size=4) + jump)
        self.changes.add(self.locks, np.ones(4, bool))
        return self.changes.spoil(sizes, NOISE * sizes @ sizes)


@pytest.mark.parametrize("usual", [0, 0.01j, 0.12j])
def test_a_jump_of_all_nodes_or_of_a_large_one_spoils_a_frame(usual):
    air = Pilots(usual)
    assert np.mean([air.spoil(0, EQUAL) for _ in range(1000)]) < 0.02
    assert air.spoil(0.8j, EQUAL)
    assert air.spoil(np.array([0.8j, 0, 0, 0]), ONE_LARGE)
    assert air.spoil(np.array([-0.2, 0, 0, 0]), ONE_LARGE)


def test_a_jump_that_costs_less_than_the_noise_is_let_through():
    assert not Pilots(0.01j).spoil(np.array([0, 0.8j, 0, 0]), np.array([100.0, 1, 1, 1]))
    assert not Pilots(0.01j).spoil(0.15j, EQUAL)
    assert Pilots(0.01j, is_real=False).spoil(0.15j, EQUAL)


def test_jumps_that_come_often_do_not_become_usual():
    air = Pilots(0.01j)
    refused = [air.spoil(0.8j if frame % 4 == 0 else 0, EQUAL) for frame in range(200)]
    assert refused == [True, False, False, False] * 50


def test_a_turn_that_the_precompensation_cancels_is_no_jump():
    air = Pilots(0.01j)
    air.locks["sent"]["rate"] = -200
    assert not air.spoil(200 * 0.004j, EQUAL)


def test_a_fade_is_no_jump_however_fast_it_has_become_but_a_step_in_it_is():
    air, noise = Pilots(0.001), Pilots(0.001 + 0.1j)
    assert air.changes.movement(EQUAL) < STILL and noise.changes.movement(EQUAL) < STILL
    assert not any(air.spoil(-0.005 * frame, EQUAL) for frame in range(1, 25))
    assert air.spoil(-0.125 - 0.2, EQUAL)
    for frame in range(64):
        air.spoil(0.05 * np.sin(0.1 * frame), EQUAL)
    assert air.changes.movement(EQUAL) > FADING


def test_changing_magnitudes_are_told_from_poor_clocks():
    assert Pilots(0.1j).changes.cause(EQUAL) == Unsteady.CLOCKS
    assert Pilots(0.1 + 0.1j).changes.cause(EQUAL) == Unsteady.MOVEMENT


@pytest.mark.parametrize("sizes", [(1, 1, 0.3, 0.1), (30, 1, 1, 1), (1, 0, 0.2, 0.2)])
def test_the_learnt_weights_remove_the_bias_of_small_vectors(sizes):
    rng, sizes, agreement = np.random.default_rng(0), np.array(sizes, float), Agreement(np.zeros(4))
    arrivals = np.exp(0.2j * rng.normal(size=(20_000, 4)) + 1j * rng.normal(size=(20_000, 1)))
    for frame in arrivals[:2000]:
        agreement.add(frame, sizes)

    def mean_weights(gains):
        common = arrivals * gains @ sizes**2 / (sizes @ sizes)
        return (arrivals * gains / common[:, None]).real.mean(axis=0)[sizes > 0]

    assert mean_weights(np.ones(4)).min() < 0.985
    channels = np.ones((4, 1), complex)
    agreement.weaken(channels, sizes)
    assert mean_weights(1 / channels[:, 0]) == pytest.approx(1, abs=0.004)
