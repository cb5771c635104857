"""A policy with no delay: the gains of each step, from the channel as it is in that step."""

import math
from typing import NamedTuple

import numpy as np

from fc.kalman import KalmanFilter
from fc.policies import Policy, Stretch
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.experiment import Experiment
from testbed.payload import payload_of

_SAME_PRIOR = 1e-6


class Plan(NamedTuple):
    """Spans of steps that share their gains."""

    counts: Ints  # [spans]
    gains: Complex  # [spans, nodes]
    reached: Flags  # [spans]: whether the gains reach the target
    variances: Real  # [spans]: the variance of what the nodes send, without their noise


class Step(NamedTuple):
    """The solution for one step."""

    gains: Complex  # [nodes]
    reached: bool
    variance: float
    mse: float  # the filter's MSE after this step


class InstantPolicy:
    """Solves for each step's gains from that step's own channel and prior, as the paper does.

    Each method takes `mse`, which is the filter's before the first of the steps.
    """

    def __init__(self, experiment: Experiment, error: Real | float = 0.0) -> None:
        """`error` [nodes] is the variance of the channels' error."""
        self.policy, self._error = Policy(experiment), error
        self._prior, self._payload = KalmanFilter.of(experiment).prior, payload_of(experiment)
        self._follows_prior = self._payload.predicts or self.policy.has_target
        self._last: tuple[float, Step] | None = None  # with the prior that it was solved for

    def frozen(self, channel: Complex, steps: int, mse: float) -> Plan:
        """Plan `steps` steps of a built-in policy on a channel [nodes] that never changes."""
        spans = []
        while steps:
            prior, last = self._prior(mse), self._last
            if last and (not self._follows_prior or _same(prior, last[0])):
                count = steps
            else:
                count, last = 1, (prior, self.solve(channel, self.policy.limits, mse))
            self._last, steps, mse = last, steps - count, last[1].mse
            spans.append((count, *last[1][:3]))
        return Plan(*map(np.array, zip(*spans, strict=True)))

    def each(self, channel: Complex, limits: Real, first: int, times: Real, mse: float) -> Plan:
        """Plan each step from `first` on by itself. The channel and limits are [steps, nodes]."""
        policy, count = self.policy, len(channel)
        variances = np.full(count, policy.variance)
        plan = Plan(np.ones(count, int), np.zeros_like(channel), np.ones(count, bool), variances)
        snrs = None
        if policy.takes_batches and not self._payload.predicts:
            plan.gains[:], plan.reached[:] = policy.gains(channel, self._error, limits)
            if not policy.has_target:
                return plan
            snrs = policy.snr(channel, plan.gains, self._error)
        for row in range(count):
            prior = self._prior(mse)
            if snrs is not None and _same(prior, policy.steady_prior):
                mse = 1 / (1 / prior + float(snrs[row]))
            else:
                stretch = Stretch(first + row, 1, float(times[row]))
                step = self.solve(channel[row], limits[row], mse, stretch)
                plan.gains[row], plan.reached[row], plan.variances[row], mse = step
        return plan

    def solve(
        self, channel: Complex, limits: Real, mse: float, stretch: Stretch | None = None
    ) -> Step:
        """Solve one step, for a channel and power limits [nodes]."""
        prior = self._prior(mse)
        policy = self.policy.sending(self._payload.variance(prior))
        gains, reached = policy.gains(channel, self._error, limits, prior, stretch)
        after = 1 / (1 / prior + float(policy.snr(channel, gains, self._error)))
        return Step(gains, bool(reached), policy.variance, after)


def _same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_SAME_PRIOR)
