"""The frequency responses that are learnt from soundings, against the true ones."""

import numpy as np
import pytest

from fc.receiver.locks import LOCK, State
from fc.sums.responses import Responses
from testbed.experiment import load
from testbed.frame import Layout
from testbed.subcarriers import Subcarriers

EXPERIMENT = load(None)
LAYOUT = Layout(EXPERIMENT.air, 4)
GRID = Subcarriers(EXPERIMENT, LAYOUT)


class Soundings:
    """Four locked nodes, each with an echo of its own, whose phases are new in every frame."""

    def __init__(self, noise):
        self.rng, self.noise, self.frame = np.random.default_rng(0), noise, 0
        self.locks = np.zeros(4, LOCK)
        self.locks["state"], self.locks["tracker"]["pilots"] = State.LOCKED, 100
        self.true = 1 + 0.4 * np.exp(-2j * np.pi * np.outer([1, 2, 3, 5], GRID.frequencies))
        self.learnt = Responses(GRID, LAYOUT, 1.0, self.locks)

    def send(self, frames, sent=(True,) * 4, jumped=None):
        """Give the number of frames in which a sudden change was reported."""
        changes, shape = 0, (GRID.slots, GRID.count)
        for _ in range(frames):
            self.frame += 1
            owners = GRID.owners(self.frame, False)
            arrivals = np.exp(2j * np.pi * self.rng.random((4, GRID.slots)))
            cells = self.rng.normal(size=(*shape, 2)) @ [1, 1j] * np.sqrt(self.noise / 2)
            for node in np.flatnonzero(sent):
                heard = np.outer(arrivals[node], self.true[node]) * GRID.sounding_amplitudes[node]
                cells += heard * (owners == node)
            changes += self.learnt.learn(
                cells.astype(np.complex64), owners, arrivals, np.array(sent), self.noise, jumped
            )
            self.learnt.review(self.locks, self.noise)
        return changes


def test_clean_soundings_give_the_true_responses_in_one_frame():
    air = Soundings(1e-16)
    assert not air.learnt.ready.any()
    air.send(1)
    assert air.learnt.ready.all() and air.learnt.values == pytest.approx(air.true)


def test_the_error_is_that_of_a_mean_and_a_node_is_not_ready_while_it_is_large():
    air = Soundings(20.0)
    air.send(2)
    soundings = sum((GRID.owners(frame, False) >= 0).sum() for frame in (1, 2)) / air.true.size
    theory = air.noise / (soundings * GRID.sounding_amplitudes[0] ** 2)
    assert np.mean(abs(air.learnt.values - air.true) ** 2) == pytest.approx(theory, rel=0.3)
    assert not air.learnt.ready.any()


@pytest.mark.parametrize("noise", [0.01, 100.0])
def test_noise_alone_is_never_taken_for_a_change(noise):
    air = Soundings(noise)
    assert air.send(200) == 0 and air.learnt.ready.all()


def test_a_slip_is_reported_once_and_only_its_node_is_learnt_anew():
    air = Soundings(0.01)
    air.send(5)
    air.true[2] *= np.exp(-2j * np.pi * 3 * GRID.frequencies)  # a delay of three samples
    assert air.send(1) == 1 and air.learnt.ready.tolist() == [True, True, False, True]
    assert air.send(3) == 0 and air.learnt.ready.all()
    assert air.learnt.values == pytest.approx(air.true, abs=0.03)


def test_a_node_that_lost_its_lock_is_not_ready_until_it_has_sounded_again():
    air = Soundings(0.01)
    air.send(2)
    air.locks["state"][0] = State.SEARCHING
    air.send(1, sent=(False, True, True, True))
    air.locks["state"][0] = State.LOCKED
    air.send(1, sent=(False, True, True, True))
    assert air.learnt.ready.tolist() == [False, True, True, True]
    air.send(1)
    assert air.learnt.ready.all()


def test_the_soundings_of_a_node_that_jumped_are_checked_and_not_learnt_from():
    air, jumped = Soundings(1e-16), np.array([True, False, False, False])
    air.send(3)
    before = air.true[0].copy()
    air.true[0] *= 1.1
    assert air.send(3, jumped=jumped) == 0
    assert air.learnt.values[0] == pytest.approx(before)
    air.true[0] *= -1
    assert air.send(1, jumped=jumped) == 1
