"""Finds where the frames lie in a recording, and their numbers, from the samples alone.

A pilot slot holds nearly the same value in every frame, times that frame's scramble. So its turn
from one frame to the next is known but for the frame's number, whatever the channels are.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Ints, Real
from testbed.frame import IF, SCRAMBLE_PERIOD, Layout, oscillator

WINDOW = 32  # frames that are looked at together
_FOUND = 7.0  # standard deviations, for the best of about a million guesses
_CONFIRMED = 5.5  # for the best of a few
_TRIALS_A_SLOT = 4
_MOST_PILOTS, _MOST_PRECODED = 8, 4


class Sync(NamedTuple):
    start: int  # a sample at which a frame starts
    frame: int  # its number, modulo SCRAMBLE_PERIOD


class FrameFinder:
    """Its methods take about WINDOW + 2 frames of samples, in any units."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        pilots = np.arange(layout.slots)[layout.pilots][:_MOST_PILOTS]
        self._slots = np.concatenate([layout.precoded[:_MOST_PRECODED], pilots])
        scrambles = layout.scrambles[:, self._slots]
        self._turns = np.roll(scrambles, -1, axis=0) * scrambles.conj()

    def search(self, samples: Complex) -> Sync | None:
        """Try every timing and every frame number."""
        layout, sums = self._layout, _running_sum(samples)
        starts = np.arange(0, layout.length, layout.air.slot // _TRIALS_A_SLOT)
        turns = _weighted(self._seen(sums, starts)).astype(np.complex64).view(np.float32)
        if not turns.size:
            return None
        scores = turns @ self._every_guess[:, : turns.shape[1]].T
        row, frame = np.unravel_index(scores.argmax(), scores.shape)
        if scores[row, frame] < _FOUND:
            return None
        return self._refined(sums, Sync(int(starts[row]), int(frame)))

    def confirm(self, samples: Complex, guess: Sync) -> Sync | None:
        """Whether the frames lie within about a slot of the guess, and where exactly."""
        sums = _running_sum(samples)
        sync = self._refined(sums, self._refined(sums, guess))  # the first may stop at its edge
        turns = _weighted(self._seen(sums, np.array([sync.start])))
        return sync if self._match(turns, sync.frame)[0] > _CONFIRMED else None

    def _refined(self, sums: Complex, guess: Sync) -> Sync:
        # The sum over a whole slot is largest where the edges are right.
        slot = self._layout.air.slot
        starts = guess.start + np.arange(-slot, slot + 1)
        best = self._match(self._seen(sums, starts), guess.frame).argmax()
        return Sync(int(starts[best]), guess.frame)

    def _seen(self, sums: Complex, starts: Ints) -> Complex:
        """[starts, (frames - 1) * slots]: each pilot slot times the conjugate of the last one."""
        length, slot = self._layout.length, self._layout.air.slot
        frames = np.arange(min(WINDOW + 1, len(sums) // length + 1))
        edges = starts[:, None, None] + frames[:, None] * length + self._slots * slot
        values = sums.take(edges + slot, mode="clip") - sums.take(edges, mode="clip")
        return (values[:, 1:] * values[:, :-1].conj()).reshape(len(starts), -1)

    def _match(self, turns: Complex, frame: int) -> Real:
        frames = (frame + np.arange(WINDOW)) % SCRAMBLE_PERIOD
        return (turns @ self._turns[frames].reshape(-1)[: turns.shape[1]].conj()).real

    @cached_property
    def _every_guess(self) -> Real:
        """[SCRAMBLE_PERIOD, 2 * WINDOW * slots], real and imaginary parts in turn."""
        frames = (np.arange(SCRAMBLE_PERIOD)[:, None] + np.arange(WINDOW)) % SCRAMBLE_PERIOD
        turns = self._turns[frames].reshape(SCRAMBLE_PERIOD, -1)
        return turns.astype(np.complex64, copy=False).view(np.float32)


def _running_sum(samples: Complex) -> Complex:
    """At zero frequency. Wild values are cut down, so that one cannot swamp what follows."""
    with np.errstate(all="ignore"):
        sizes = abs(samples)
        usable = (sizes > 0) & (sizes < np.inf)
        usual = np.quantile(sizes[usable][::7], 0.95) if usable.any() else 1.0
        scaled = np.where(usable, samples / np.maximum(sizes / 8, usual), 0)
    mixed = scaled * oscillator(-IF, 0.0, len(samples))
    return np.concatenate([[0], np.cumsum(mixed, dtype=complex)])


def _weighted(turns: Complex) -> Complex:
    """So that a wrong guess scores with unit variance, and the strong slots do not count alone."""
    turns = turns / np.sqrt(abs(turns) + 1e-12)
    return turns / np.sqrt(np.square(abs(turns)).sum(axis=1, keepdims=True) / 2 + 1e-12)
