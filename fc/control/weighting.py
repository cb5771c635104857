"""Robust weighting: gains that are best for the mean MSE when the phases are predicted badly.

The MSE is convex in the SNR, so the frames in which the sum fades count for most. At the optimum,
the gains are those of the paper's solvers for channels that are each scaled by a weight: the share
of the node's arrival that adds to the sum, averaged over frames by how much each frame matters.
The weights depend on the gains, so they are found by iteration over the recent frames.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fc.control.forecast import History, phase_errors
from fc.kalman import KalmanFilter
from fc.policies import Policy
from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.frame import Layout

# Each iteration moves the robust weights only this share of the way to their newly computed values,
# because moving all the way would overshoot.
_DAMPING = 0.35
# A node gets no power once its robust weight falls below _LEFT_OUT, until the weight rises above
# _TAKEN_BACK.
_LEFT_OUT, _TAKEN_BACK = 0.04, 0.1
_MARGINS = (0.2, 30.0)  # the range of the factor by which a target MSE's SNR is raised for safety
_LARGEST_STEP = 0.7  # the most that one iteration changes the logarithm of the SNR margin
_MEMORY = 1.5  # seconds of past frames from which the robust weights are learnt
_MOST_FRAMES = 400  # the most past frames that are kept, however short they are
_LEAST_FRAMES = 12  # The robust weights are first computed after this many frames.
# The robust weights are computed again at this interval in seconds. The interval grows beyond ten
# nodes, because the computation then costs more and each node matters less.
_REVIEW_EVERY = 0.1
# With phase variances below this many rad^2, robust weights would lower the MSE by under 1%, and
# are not used.
_HARMLESS = 0.1
# With phase variances above this many rad^2, the search for robust weights also tries other
# starting points.
_POOR = 0.4
# The search from other starting weights runs at most once in this many updates of the robust
# weights.
_SEARCH_EVERY = 5
_SEARCH_STEPS = 8  # The robust weights are iterated this often from each other starting point.
# An error that lasts for several steps does this many times the harm of white noise.
_LASTING = 1.5
# Robust weights from another starting point replace the present ones only if their cost (MSE or
# power) is below this share of the present cost.
_BETTER = 0.97


class Situation(NamedTuple):
    """The policy, the power limits and the goal for which the robust weights are chosen."""

    policy: Policy
    limits: Real  # [nodes]: each node's power limit; 0 for a node that is away
    blur: Real  # [nodes]: the relative variance of each effective gain's error within a frame
    goal: float | None = None  # the mean MSE to aim at, if the policy has a target MSE


@dataclass(frozen=True)
class Weighting:
    """Robust weights, which scale the channels before the solver sees them, with the mean MSE and
    the power that they lead to.
    """

    weights: Real  # each node's robust weight, [nodes]; the largest is 1
    out: np.ndarray  # [nodes]: whether each node is left out, and gets no power
    margin: float = 1.0  # A policy with a target MSE aims at this many times the SNR needed.
    mse: float = np.inf  # the mean MSE that the last iteration of the weights gave
    power: float = 0.0  # the total transmit power that the last iteration of the weights gave

    @classmethod
    def of(cls, weights: Real, margin: float = 1.0) -> "Weighting":
        return cls(weights, weights < _LEFT_OUT, margin)

    @cached_property
    def matter(self) -> bool:
        """Whether any node is weighted down for its phase error, so that the gains change."""
        return bool(self.in_force.min() < 1)

    @cached_property
    def in_force(self) -> Real:
        """The robust weights [nodes], with 0 for a node that is to get no power."""
        return np.where(self.out, 0.0, self.weights)

    def cost(self, goal: float | None) -> float:
        """Give the figure by which two weightings are compared: the mean MSE, or with a `goal` for
        the MSE, the power that would meet that goal exactly."""
        if not goal:
            return self.mse
        miss = self.mse / goal
        return 1e30 * miss if miss > 1.1 else self.power * miss**2


class WeightOptimiser:
    """Finds the robust weights by a damped fixed-point iteration."""

    def __init__(self, kalman: KalmanFilter, steps_per_frame: float) -> None:
        self._kalman, self._steps = kalman, max(1, round(steps_per_frame))

    def improve(
        self, weighting: Weighting, predicted: Real, arrived: Complex, now: Situation
    ) -> Weighting:
        """Give the robust weights after one more iteration on the recent frames.

        `predicted` are the predicted channel magnitudes and `arrived` the arrivals for a gain of 1,
        each [frames, nodes].
        """
        (policy, limits, blur, goal), kalman = now, self._kalman
        snr = weighting.margin * steady_snr(kalman, goal) if goal else 0.0
        gains, reached = policy.robust_gains(predicted + 0j, 0.0, limits, weighting.in_force, snr)
        magnitudes = abs(gains)
        sums = (magnitudes * arrived).sum(axis=1)
        passed_on = policy.sensor_noise + blur * policy.variance * policy.noise_share
        noises = (magnitudes * abs(arrived)) ** 2 @ passed_on + policy.fc_noise
        snrs = abs(sums) ** 2 / noises
        mses, worth = _mses(snrs, self._steps, kalman.decay, float(kalman.drive))

        adding = ((worth / noises * sums.conj()) @ arrived).real
        at_best = (worth / noises * abs(sums)) @ predicted
        known = at_best > 0
        shares = np.divide(adding, at_best, np.zeros_like(adding), where=known).clip(0, None)
        weights = weighting.weights
        if shares.max() > 0:
            weights = weights + known * _DAMPING * (shares / shares.max() - weights)
            weights = weights / weights.max()
        margin, slope = weighting.margin, float(worth @ snrs)
        if goal and slope > 0:
            # The excess MSE of a frame that is at its power limits is not counted when the SNR
            # margin is adjusted, because a larger margin cannot help that frame.
            excess = np.where(reached, mses - goal, np.minimum(mses - goal, 0)).sum()
            step = np.clip(excess / slope, -_LARGEST_STEP, _LARGEST_STEP)
            margin = float(np.clip(margin * np.exp(step), *_MARGINS))
        power = float(np.mean(magnitudes**2 @ (policy.variance + policy.sensor_noise)))
        out = weights < np.where(weighting.out, _TAKEN_BACK, _LEFT_OUT)
        return Weighting(weights, out, margin, float(mses.mean()), power)


def steady_snr(kalman: KalmanFilter, mse: float) -> float:
    """Give the SNR at which the Kalman filter's MSE settles at `mse`.

    It is the paper's beta for the steady-state prior.
    """
    return max(0.0, 1 / mse - 1 / kalman.prior(mse))


@kernel
def _mses(snrs: Real, steps: int, decay: float, drive: float) -> tuple[Real, Real]:
    """Give each frame's mean Kalman MSE and its sensitivity, for `snrs` [frames] that each last
    `steps` steps.

    The sensitivity (`worth`) is the rate at which the sum of all frames' MSEs falls as that frame's
    SNR rises. It comes from the adjoint of the Riccati recursion.
    """
    count = len(snrs) * steps
    filtered, priors = np.empty(count), np.empty(count)
    snr = snrs.mean()
    # The recursion starts from the steady-state MSE at the mean SNR, the root of a quadratic.
    half = 1 - decay + drive * snr
    p = 2 * drive / (half + np.sqrt(half * half + 4 * decay * drive * snr))
    mses, worth = np.zeros(len(snrs)), np.zeros(len(snrs))
    for n in range(count):
        priors[n] = decay * p + drive
        filtered[n] = p = 1 / (1 / priors[n] + snrs[n // steps])
        mses[n // steps] += p / steps
    later = 0.0  # the derivative of the sum of all later MSEs with respect to this step's MSE
    for n in range(count - 1, -1, -1):
        worth[n // steps] += (1 + later) * filtered[n] ** 2 / steps
        later = (1 + later) * decay * (filtered[n] / priors[n]) ** 2
    return mses, worth


def blurring(layout: Layout) -> float:
    """Give the factor that turns a node's phase noise, in rad^2/s, into the relative variance that
    it leaves in the interpolated effective gain.

    Between two precoded pilots, interpolation leaves a sixth of a random walk's variance on
    average.
    """
    return _LASTING * layout.duration * layout.silent / layout.slots / len(layout.precoded) / 6


class Planner:
    """Learns from recent frames the variance of each node's phase error, `phase_error` [nodes] in
    rad^2.

    If `adapts` is true, it also keeps the robust weights in `weighting` up to date.
    """

    def __init__(self, now: Situation, kalman: KalmanFilter, layout: Layout, adapts: bool) -> None:
        self.phase_error: Real = np.zeros(layout.nodes)
        self.weighting = Weighting.of(np.ones(layout.nodes))
        frames = min(max(round(_MEMORY / layout.duration), 4 * _LEAST_FRAMES), _MOST_FRAMES)
        self._history, self._now, self._adapts = History(layout.nodes, frames), now, adapts
        self._optimiser = WeightOptimiser(kalman, layout.step_rate * layout.duration)
        self._pause = max(1, round(_REVIEW_EVERY * max(1, layout.nodes / 10) / layout.duration))
        self._work = self._reviews()
        phase_errors(self._history.rows()[1])  # These calls compile the kernels.
        if adapts:
            ones = np.ones((2, layout.nodes))
            self._optimiser.improve(
                self.weighting, ones, ones + 0j, now._replace(goal=kalman.variance / 2)
            )

    def add(self, predicted: Real, arrived: Complex, now: Callable[[], Situation]) -> None:
        """Store a frame's predicted magnitudes and arrivals, and do at most one iteration on the
        weights, so that no frame is delayed."""
        self._situation = now
        self._history.add(predicted, arrived)
        if self._history.count >= _LEAST_FRAMES:
            next(self._work)

    def forget(self) -> None:
        """Discard the stored frames, so that the robust weights will rest only on later ones."""
        self._history.count = 0
        self._work = self._reviews()

    def _reviews(self) -> Iterator[None]:
        """Re-estimate the phase errors and the robust weights endlessly. The generator yields after
        each frame's share of the work."""
        searched = -_SEARCH_EVERY
        for review in itertools.count():
            rows, self._now = self._history.rows(), self._situation()
            self.phase_error = phase_errors(rows[1])
            worst = self.phase_error.max() if len(self.phase_error) > 1 else 0.0
            if self._adapts and (self._now.goal or worst > _HARMLESS):
                self.weighting = self._improve(self.weighting, rows)
            if worst <= _HARMLESS:
                self.weighting = Weighting.of(np.ones(len(self.phase_error)), self.weighting.margin)
            elif self._adapts and worst > _POOR and review >= searched + _SEARCH_EVERY:
                searched = review
                yield from self._search(rows)
            # The estimates are renewed more often early in a run, when each frame still changes
            # them.
            yield from itertools.repeat(None, min(self._pause, self._history.count // 8))

    def _search(self, rows: tuple[Real, Complex]) -> Iterator[None]:
        """Look for better robust weights from two other starting points, because the iteration
        finds only the nearest optimum.

        The first start weights each node by its own phase error. The second uses the best node
        alone, whose phase then does not matter. The generator yields before each iteration.
        """
        policy, limits, kept = self._now.policy, self._now.limits, np.exp(-self.phase_error / 2)
        heard = (rows[0] ** 2).mean(axis=0) * limits / (policy.variance + policy.sensor_noise)
        best = np.argmax(heard / (heard * policy.sensor_noise + policy.fc_noise))
        for weights in (kept / kept.max(), np.eye(len(kept))[best]):
            rival = Weighting.of(weights, self.weighting.margin)
            for _ in range(_SEARCH_STEPS):
                yield None
                rival = self._improve(rival, rows)
            yield None
            self.weighting = self._improve(self.weighting, rows)
            if rival.cost(self._now.goal) < _BETTER * self.weighting.cost(self._now.goal):
                self.weighting = rival

    def _improve(self, weighting: Weighting, rows: tuple[Real, Complex]) -> Weighting:
        return self._optimiser.improve(weighting, *rows, self._now)
