"""A policy with no delay: the gains of each step, from the channel as it is in that step."""

import math
from typing import NamedTuple

import numpy as np

from fc.kalman import KalmanFilter
from fc.policies import Choice, Policy, Stretch
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.experiment import Experiment
from testbed.payload import payload_of

_SAME_PRIOR = 1e-6  # Gains are not solved again for a prior MSE that differs by under this share.


class Plan(NamedTuple):
    """The gains for some steps, given as spans of consecutive steps that share them."""

    counts: Ints  # the number of steps in each span, [spans]
    gains: Complex  # each span's gains, [spans, nodes]
    reached: Flags  # [spans]: whether the gains reach the target
    variances: Real  # [spans]: the variance of what the nodes send, without sensor noise
    combiners: Complex  # each span's antenna weights, [spans, antennas, groups of nodes]


class Step(NamedTuple):
    """The gains that a policy chose for one step, and the Kalman filter's MSE after that step."""

    gains: Complex  # each node's gain, [nodes]
    reached: bool  # whether the gains reach the target MSE
    variance: float  # the variance of what the nodes send, without their sensors' noise
    combiners: Complex  # the combiner of each group of nodes, [antennas, groups]
    mse: float  # the filter's MSE after this step


class InstantPolicy:
    """Solves for each step's gains from that step's own channel and prior, as the paper does.

    Each method takes `mse`, which is the filter's MSE before the first of the steps. A step's
    channel is [nodes], or [antennas, nodes] with several antennas.
    """

    def __init__(self, experiment: Experiment, error: Real | float = 0.0) -> None:
        """Load the experiment's policy. `error` [nodes] is the variance of the channels' estimation
        error."""
        self.policy, self._error = Policy(experiment), error
        self._prior, self._payload = KalmanFilter.of(experiment).prior, payload_of(experiment)
        self._follows_prior = self._payload.predicts or self.policy.has_target
        # `_last` holds the last prior MSE and its solution, for a channel that never changes.
        self._last: tuple[float, Step] | None = None
        self._choice: Choice | None = None  # the policy's choice in the last call of `solve`

    def frozen(self, channel: Complex, steps: int, mse: float) -> Plan:
        """Give a built-in policy's gains for `steps` steps on a channel that never changes."""
        spans = []
        while steps:
            prior, last = self._prior(mse), self._last
            if last and (not self._follows_prior or _same(prior, last[0])):
                count = steps
            else:
                count, last = 1, (prior, self.solve(channel, self.policy.limits, mse))
            self._last, steps, mse = last, steps - count, last[1].mse
            spans.append((count, *last[1][:-1]))
        return _plan(spans)

    def each(self, channel: Complex, limits: Real, first: int, times: Real, mse: float) -> Plan:
        """Give a Plan with separate gains for each step from `first` on. `channel` and `limits`
        have a row for each step."""
        policy, count = self.policy, len(channel)

        def solve(row: int, mse: float) -> Step:
            stretch = Stretch(first + row, 1, float(times[row]))
            return self.solve(channel[row], limits[row], mse, stretch)

        if not policy.takes_batches or self._payload.predicts:
            spans = []
            for row in range(count):
                *solution, mse = solve(row, mse)
                spans.append((1, *solution))
            return _plan(spans)
        choice = policy.choose(channel, self._error, limits)
        reached, variances = np.full(count, choice.reached), np.full(count, policy.variance)
        plan = Plan(np.ones(count, int), choice.gains, reached, variances, choice.combiners)
        if policy.has_target:
            # The batch of steps was solved for the filter's steady-state prior MSE, so any step
            # with another prior is solved again.
            for row, snr in enumerate(policy.snr(choice.channel, plan.gains, self._error).tolist()):
                if _same(prior := self._prior(mse), policy.steady_prior):
                    mse = 1 / (1 / prior + snr)
                else:
                    step = solve(row, mse)
                    plan.gains[row], reached[row], variances[row], plan.combiners[row], mse = step
        return plan

    def solve(
        self, channel: Complex, limits: Real, mse: float, stretch: Stretch | None = None
    ) -> Step:
        """Give one step's gains and the resulting MSE, for its channel and power limits [nodes]."""
        prior, error = self._prior(mse), self._error
        policy = self.policy.sending(self._payload.variance(prior))
        self._choice = choice = policy.choose(channel, error, limits, prior, stretch, self._choice)
        after = 1 / (1 / prior + float(policy.snr(choice.channel, choice.gains, error)))
        return Step(choice.gains, bool(choice.reached), policy.variance, choice.combiners, after)


def _plan(spans: list[tuple]) -> Plan:
    """Make a Plan from a list of its rows, one for each span."""
    return Plan(*map(np.array, zip(*spans, strict=True)))


def _same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_SAME_PRIOR)
