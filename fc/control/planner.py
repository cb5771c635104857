"""Decides, a few times a second, how far each node's phase can be relied on."""

from collections.abc import Iterator

import numpy as np

from fc.control.history import History, phase_errors
from fc.control.shading import Shader, Shades
from fc.kalman import KalmanFilter
from fc.policies import Policy
from testbed.arrays import Complex, Flags, Real
from testbed.frame import Layout

_MEMORY = 1.5  # s of frames that are kept
_MOST_FRAMES = 400
_LEAST_FRAMES = 12
_REVIEW_EVERY = 0.1  # s, for up to ten nodes. With more, a review costs more and each matters less
_HARMLESS = 0.1  # rad^2: below this, shading gains under 1% of the MSE
_POOR = 0.4  # rad^2: from here on, the best gains may be far from those in force
_SEARCH_EVERY = 5  # reviews
_SEARCH_STEPS = 8
_LASTING = 1.5  # an error that lasts for several steps does more harm than white noise
_BETTER = 0.97  # of the present cost, for other weights to take over


def blurring(layout: Layout) -> float:
    """Seconds of a node's white wander that count as noise, as they blur its gain.

    A random walk between two precoded pilots leaves a sixth of its variance, on average.
    """
    return _LASTING * layout.duration * layout.silent / layout.slots / len(layout.precoded) / 6


class Planner:
    """`shades` are for the policy, if it `adapts`; `phase_error` [nodes] is in rad^2."""

    def __init__(self, policy: Policy, kalman: KalmanFilter, layout: Layout, adapts: bool) -> None:
        self.phase_error: Real = np.zeros(layout.nodes)
        self.shades = Shades.of(np.ones(layout.nodes))
        self.away: Flags = np.zeros(layout.nodes, bool)  # nodes that have nothing to send
        self.goal: float | None = None  # a target policy's MSE
        frames = min(max(round(_MEMORY / layout.duration), 4 * _LEAST_FRAMES), _MOST_FRAMES)
        self._history, self._policy, self._adapts = History(layout.nodes, frames), policy, adapts
        self._shader = Shader(policy, kalman, layout.step_rate * layout.duration)
        self._pause = max(1, round(_REVIEW_EVERY * max(1, layout.nodes / 10) / layout.duration))
        self._blurring = blurring(layout)
        self._wander: Real = np.zeros(layout.nodes)
        self._work = self._reviews()
        phase_errors(self._history.rows()[1])  # these calls compile the kernels
        if adapts:
            ones = np.ones((2, layout.nodes))
            self._shader.improve(self.shades, ones, ones + 0j, self.limits, kalman.variance / 2)

    @property
    def limits(self) -> Real:
        return self._policy.limits * ~self.away

    def add(self, predicted: Real, arrived: Complex, wander: Real) -> None:
        """Take a frame, as `History` does, and each node's white wander in rad^2/s.

        It costs one iteration at most, so that no frame is late.
        """
        self._wander = wander
        self._history.add(predicted, arrived)
        if self._history.count >= _LEAST_FRAMES:
            next(self._work)

    def _reviews(self) -> Iterator[None]:
        searched = -_SEARCH_EVERY
        for review in range(2**62):
            rows = self._history.rows()
            self._shader.blur = self._blurring * np.array(self._wander)
            self.phase_error = phase_errors(rows[1])
            worst = self.phase_error.max() if len(self.phase_error) > 1 else 0.0
            if self._adapts and (self.goal or worst > _HARMLESS):
                self.shades = self._improve(self.shades, rows)
            if worst <= _HARMLESS:
                self.shades = Shades.of(np.ones(len(self.limits)), self.shades.margin)
            elif self._adapts and worst > _POOR and review >= searched + _SEARCH_EVERY:
                searched = review
                yield from self._search(rows)
            # At first there is much to learn from each frame.
            yield from [None] * min(self._pause, self._history.count // 8)

    def _search(self, rows: tuple[Real, Complex]) -> Iterator[None]:
        """The iteration finds only the nearest optimum. Two others are worth a look: all nodes
        by their own errors, and the best node alone, which needs no phase.
        """
        policy, kept = self._policy, np.exp(-self.phase_error / 2)
        heard = (rows[0] ** 2).mean(axis=0) * self.limits / (policy.variance + policy.sensor_noise)
        best = np.argmax(heard / (heard * policy.sensor_noise + policy.fc_noise))
        for weights in (kept / kept.max(), 1.0 * (np.arange(len(kept)) == best)):
            rival = Shades.of(weights, self.shades.margin)
            for _ in range(_SEARCH_STEPS):
                yield None
                rival = self._improve(rival, rows)
            yield None
            self.shades = self._improve(self.shades, rows)
            if rival.cost(self.goal) < _BETTER * self.shades.cost(self.goal):
                self.shades = rival

    def _improve(self, shades: Shades, rows: tuple[Real, Complex]) -> Shades:
        return self._shader.improve(shades, *rows, self.limits, self.goal)
