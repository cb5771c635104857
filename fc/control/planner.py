"""Decides, a few times a second, how far each node's phase can be relied on."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from fc.control.forecast import History, phase_errors
from fc.control.weighting import Shader, Shades, Situation
from fc.kalman import KalmanFilter
from testbed.arrays import Complex, Real
from testbed.frame import Layout

_MEMORY = 1.5  # seconds of frames that are kept
_MOST_FRAMES = 400
_LEAST_FRAMES = 12
# The weights are reviewed at this interval in seconds. It grows beyond ten nodes, because a review
# then costs more and each node matters less.
_REVIEW_EVERY = 0.1
_HARMLESS = 0.1  # With phase errors below so many rad^2, weights would gain under 1% of the MSE.
_POOR = 0.4  # With phase errors above so many rad^2, other starting weights are tried too.
_SEARCH_EVERY = 5  # reviews
_SEARCH_STEPS = 8
_LASTING = 1.5  # An error that lasts for several steps does this much more harm than white noise.
_BETTER = 0.97  # Other weights take over only at less than this share of the present weights' cost.


def blurring(layout: Layout) -> float:
    """The factor from a node's white wander, in rad^2/s, to the error that it leaves in the gain.

    Between two precoded pilots, interpolation leaves a sixth of a random walk's variance on
    average.
    """
    return _LASTING * layout.duration * layout.silent / layout.slots / len(layout.precoded) / 6


class Planner:
    """Estimates `phase_error` [nodes] in rad^2 and, if it `adapts`, the robust `weighting`."""

    def __init__(self, now: Situation, kalman: KalmanFilter, layout: Layout, adapts: bool) -> None:
        self.phase_error: Real = np.zeros(layout.nodes)
        self.weighting = Shades.of(np.ones(layout.nodes))
        frames = min(max(round(_MEMORY / layout.duration), 4 * _LEAST_FRAMES), _MOST_FRAMES)
        self._history, self._now, self._adapts = History(layout.nodes, frames), now, adapts
        self._optimiser = Shader(kalman, layout.step_rate * layout.duration)
        self._pause = max(1, round(_REVIEW_EVERY * max(1, layout.nodes / 10) / layout.duration))
        self._work = self._reviews()
        phase_errors(self._history.rows()[1])  # These calls compile the kernels.
        if adapts:
            ones = np.ones((2, layout.nodes))
            self._optimiser.improve(
                self.weighting, ones, ones + 0j, now._replace(goal=kalman.variance / 2)
            )

    def add(self, predicted: Real, arrived: Complex, now: Callable[[], Situation]) -> None:
        """Store a frame in the History, and do one iteration at most, so that no frame is late."""
        self._situation = now
        self._history.add(predicted, arrived)
        if self._history.count >= _LEAST_FRAMES:
            next(self._work)

    def _reviews(self) -> Iterator[None]:
        searched = -_SEARCH_EVERY
        for review in itertools.count():
            rows, self._now = self._history.rows(), self._situation()
            self.phase_error = phase_errors(rows[1])
            worst = self.phase_error.max() if len(self.phase_error) > 1 else 0.0
            if self._adapts and (self._now.goal or worst > _HARMLESS):
                self.weighting = self._improve(self.weighting, rows)
            if worst <= _HARMLESS:
                self.weighting = Shades.of(np.ones(len(self.phase_error)), self.weighting.margin)
            elif self._adapts and worst > _POOR and review >= searched + _SEARCH_EVERY:
                searched = review
                yield from self._search(rows)
            # Reviews are more frequent early in a run, when each frame still changes the estimates.
            yield from itertools.repeat(None, min(self._pause, self._history.count // 8))

    def _search(self, rows: tuple[Real, Complex]) -> Iterator[None]:
        """Try two other starting points, because the iteration finds only the nearest optimum.

        One weights each node by its own phase error. The other uses the best node alone, whose
        phase then does not matter.
        """
        policy, limits, kept = self._now.policy, self._now.limits, np.exp(-self.phase_error / 2)
        heard = (rows[0] ** 2).mean(axis=0) * limits / (policy.variance + policy.sensor_noise)
        best = np.argmax(heard / (heard * policy.sensor_noise + policy.fc_noise))
        for weights in (kept / kept.max(), np.eye(len(kept))[best]):
            rival = Shades.of(weights, self.weighting.margin)
            for _ in range(_SEARCH_STEPS):
                yield None
                rival = self._improve(rival, rows)
            yield None
            self.weighting = self._improve(self.weighting, rows)
            if rival.cost(self._now.goal) < _BETTER * self.weighting.cost(self._now.goal):
                self.weighting = rival

    def _improve(self, weighting: Shades, rows: tuple[Real, Complex]) -> Shades:
        return self._optimiser.improve(weighting, *rows, self._now)
