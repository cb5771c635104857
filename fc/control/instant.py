"""A policy with no delay: the gains of each step, from the channel as it is in that step."""

import math
from typing import NamedTuple

import numpy as np

from fc.kalman import KalmanFilter
from fc.policies import Policy, Stretch
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.experiment import Experiment

_SAME_PRIOR = 1e-6


class Plan(NamedTuple):
    """Spans of steps that share their gains."""

    counts: Ints  # [spans]
    gains: Complex  # [spans, nodes]
    reached: Flags  # [spans]: the target
    variances: Real  # [spans]: of what the nodes send, less their noise


class InstantPolicy:
    """As in the paper, a target is aimed at from each step's own prior."""

    def __init__(self, experiment: Experiment, error: Real | float = 0.0) -> None:
        """`error` [nodes] is the variance of the channels' error."""
        self.policy, self._error = Policy(experiment), error
        self._kalman = KalmanFilter.of(experiment)
        self._predicts = experiment.air.send == "innovation"
        self._follows_prior = self._predicts or self.policy.has_target
        self.mse = self._kalman.mse  # runs ahead of the filter
        self._last: tuple[float, Complex, bool] | None = None  # prior, gains, reached

    def frozen(self, channel: Complex, steps: int) -> Plan:
        """For a channel [nodes] that never changes, and a built-in policy."""
        spans = []
        while steps:
            prior, last = self._kalman.prior(self.mse), self._last
            if last and (not self._follows_prior or _same(prior, last[0])):
                count = steps
            else:
                count, last = 1, (prior, *self.solve(channel, self.policy.limits))
            self._last, steps = last, steps - count
            spans.append((count, last[1], last[2], self.policy.variance))
        return Plan(*map(np.array, zip(*spans, strict=True)))

    def each(self, channel: Complex, limits: Real, first: int, times: Real) -> Plan:
        """A span for each step from `first` on. Channel and limits are [steps, nodes]."""
        policy, count = self.policy, len(channel)
        variances = np.full(count, policy.variance)
        plan = Plan(np.ones(count, int), np.zeros_like(channel), np.ones(count, bool), variances)
        snrs = None
        if policy.takes_batches and not self._predicts:
            plan.gains[:], plan.reached[:] = policy.gains(channel, self._error, limits)
            if not policy.has_target:
                return plan
            snrs = policy.snr(channel, plan.gains, self._error)
        for row in range(count):
            prior = self._kalman.prior(self.mse)
            if snrs is not None and _same(prior, policy.steady_prior):
                self.mse = 1 / (1 / prior + float(snrs[row]))
            else:
                stretch = Stretch(first + row, 1, float(times[row]))
                plan.gains[row], plan.reached[row] = self.solve(channel[row], limits[row], stretch)
                plan.variances[row] = policy.variance
        return plan

    def solve(
        self, channel: Complex, limits: Real, stretch: Stretch | None = None
    ) -> tuple[Complex, bool]:
        """One step's gains, and whether they reach the target. It moves `mse` on."""
        policy, prior = self.policy, self._kalman.prior(self.mse)
        if self._predicts:
            policy.variance = prior
        gains, reached = policy.gains(channel, self._error, limits, prior, stretch)
        self.mse = 1 / (1 / prior + float(policy.snr(channel, gains, self._error)))
        return gains, bool(reached)


def _same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_SAME_PRIOR)
