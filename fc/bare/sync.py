"""Finds where the frames lie in a recording, and their numbers, from the samples alone.

A pilot slot holds nearly the same value in every frame, times that frame's scramble. So the angle
by which it turns from one frame to the next depends on the frame's number, and not on the channels.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Ints, Real
from testbed.frame import IF, SCRAMBLE_PERIOD, Layout, oscillator

WINDOW = 32  # the number of frames that are correlated together to find the frame timing
# A search over every timing and frame number succeeds if the best of its million or so guesses
# scores `_FOUND` standard deviations above chance.
_FOUND = 7.0
# A single guess of the frame timing is confirmed if its correlation is `_CONFIRMED` standard
# deviations above chance.
_CONFIRMED = 5.5
_TRIALS_A_SLOT = 4
_MOST_PILOTS, _MOST_PRECODED = 8, 4


class Sync(NamedTuple):
    """The timing of a recording's frames: where one frame starts, and its number."""

    start: int  # a sample at which a frame starts
    frame: int  # the number of the frame at `start`, modulo SCRAMBLE_PERIOD


class FrameFinder:
    """Finds the timing and the numbers of the frames in a stretch of samples. Each method takes
    about WINDOW + 2 frames of samples, in any units."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        pilots = np.arange(layout.slots)[layout.pilots][:_MOST_PILOTS]
        self._slots = np.concatenate([layout.precoded[:_MOST_PRECODED], pilots])
        scrambles = layout.scrambles[:, self._slots]
        self._turns = np.roll(scrambles, -1, axis=0) * scrambles.conj()

    def search(self, samples: Complex) -> Sync | None:
        """Find the frames by trying every timing and frame number. Gives None if none fits."""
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
        """Give the exact timing of the frames if they lie within about a slot of `guess`, or else
        None."""
        sums = _running_sum(samples)
        # The frame timing is refined twice, because each refinement moves it by at most a slot.
        sync = self._refined(sums, self._refined(sums, guess))
        turns = _weighted(self._seen(sums, np.array([sync.start])))
        return sync if self._match(turns, sync.frame)[0] > _CONFIRMED else None

    def _refined(self, sums: Complex, guess: Sync) -> Sync:
        # The frame's start is refined by trying every sample within a slot of the guess, because
        # the correlation is largest when the assumed slot edges are the true ones.
        slot = self._layout.air.slot
        starts = guess.start + np.arange(-slot, slot + 1)
        best = self._match(self._seen(sums, starts), guess.frame).argmax()
        return Sync(int(starts[best]), guess.frame)

    def _seen(self, sums: Complex, starts: Ints) -> Complex:
        """Give each pilot slot's value times the conjugate of its value in the frame before, for
        each trial start of the frames.

        The result is [starts, (frames - 1) * slots].
        """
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
        """The phase steps of the scrambling from frame to frame, for every possible first frame
        number.

        The shape is [SCRAMBLE_PERIOD, 2 * WINDOW * slots], with real and imaginary parts
        alternating.
        """
        frames = (np.arange(SCRAMBLE_PERIOD)[:, None] + np.arange(WINDOW)) % SCRAMBLE_PERIOD
        turns = self._turns[frames].reshape(SCRAMBLE_PERIOD, -1)
        return turns.astype(np.complex64, copy=False).view(np.float32)


def _running_sum(samples: Complex) -> Complex:
    """Mix the samples down from the IF, and give their cumulative sum.

    Very large samples are limited first, so that one of them cannot swamp all that follows.
    """
    with np.errstate(all="ignore"):
        magnitudes = abs(samples)
        usable = (magnitudes > 0) & (magnitudes < np.inf)
        usual = np.quantile(magnitudes[usable][::7], 0.95) if usable.any() else 1.0
        scaled = np.where(usable, samples / np.maximum(magnitudes / 8, usual), 0)
    mixed = scaled * oscillator(-IF, 0.0, len(samples))
    return np.concatenate([[0], np.cumsum(mixed, dtype=complex)])


def _weighted(turns: Complex) -> Complex:
    """Normalise the pilots' frame-to-frame products [starts, products], so that weak slots count
    too, and a wrong guess of the frame gets a score of unit variance."""
    turns = turns / np.sqrt(abs(turns) + 1e-12)
    return turns / np.sqrt(np.square(abs(turns)).sum(axis=1, keepdims=True) / 2 + 1e-12)
