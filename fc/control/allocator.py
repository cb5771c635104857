"""Chooses the nodes' gains for each frame of a live run."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from fc.control.weighting import Planner, Situation, blurring, steady_snr
from fc.estimation.steps import FrameResult
from fc.kalman import KalmanFilter
from fc.policies import Policy, Stretch
from testbed.arrays import Complex, Flags, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.payload import Prediction, payload_of
from testbed.recording.format import EventKind

_RESPONSE_TIME = 0.3  # seconds in which the loop that holds the MSE at its target corrects an error
# The loop that holds the MSE at its target averages over at least this many steps, so that it does
# not follow noise.
_LEAST_STEPS = 60
# The loop that holds the MSE at its target moves the solver's goal only so far that
# log(target / goal) stays within this range.
_TRIMS = (-0.5, 1.5)


class TargetLoop:
    """An integrating controller that makes the mean MSE meet its target.

    It adjusts `goal`, the MSE that the solver is asked to reach.
    """

    def __init__(self, target: float, kalman: KalmanFilter, layout: Layout) -> None:
        self.goal = self.target = target
        self._trim = 0.0
        # `memory` is the number of steps over which the Kalman filter averages.
        memory = 1 / max(steady_snr(kalman, target) * target, 1e-6)
        delay = layout.idle_delay * layout.step_rate
        self._steps = max(_RESPONSE_TIME * layout.step_rate, _LEAST_STEPS, 4 * memory)
        # After an erased frame the MSE is high until new gains have reached the nodes and the
        # filter has settled, so the MSEs of that many steps are ignored.
        self._settling = self._wait = 2 * delay + 5 * memory

    def observe(self, mses: Real, erased: bool, reached: bool) -> None:
        """Adjust `goal`, the MSE that the solver aims at, by how far a frame's `mses` [steps] are
        from the target.

        MSEs just after an erasure are ignored, because more power would not have lowered them.
        """
        self._wait = self._settling if erased else self._wait - len(mses)
        if self._wait > 0:
            return
        excess = float(mses.sum()) / self.target - len(mses)
        if reached or excess < 0:
            self._trim = min(max(self._trim + excess / self._steps, _TRIMS[0]), _TRIMS[1])
            self.goal = self.target * math.exp(-self._trim)


Tell = Callable[[EventKind, int, str], None]  # a function that logs an event: (kind, node, text)

# A node's loss or return of transmit power is logged only once it has lasted this many seconds.
_LOG_AFTER = 0.2
_NEAR = 1.05  # A mean MSE of up to this many times the target MSE counts as meeting the target.


class Reach(Enum):
    """Whether a frame's gains meet the target MSE. A policy that has no target always gives MET."""

    MET = auto()
    AT_LIMITS = auto()  # The target is met on average, but this frame has no power to spare.
    MISSED = auto()


class Allocator:
    """Chooses each frame's gains by the policy, allowing for the nodes' phase errors."""

    def __init__(self, experiment: Experiment, layout: Layout, event: Tell) -> None:
        self._policy = policy = Policy(experiment, layout.duration)
        # Only this filter's model of theta is used here. It is never given a measurement.
        self._kalman = kalman = KalmanFilter.of(experiment)
        self._layout, self._payload, self._event = layout, payload_of(experiment), event
        self._adapts = adapts = experiment.policy.phase_error and policy.is_optimal
        is_robust, self._blurring = adapts and layout.access.adds_in_air, blurring(layout)
        at_first = Situation(policy, policy.limits, np.zeros(layout.nodes))
        self._planner = Planner(at_first, kalman, layout, is_robust)
        self._learns = policy.is_custom or is_robust
        target = experiment.policy.target_mse if adapts and policy.has_target else None
        self._loop = TargetLoop(target, kalman, layout) if target else None
        self._served = 0  # the number of steps for which a user's policy has been asked for gains
        # `_held` has the last gains of a user's policy, without the part of their phase that
        # cancels the channel's.
        self._held: Complex = np.zeros(layout.nodes, complex)
        # `_logged_out` marks the nodes that the event log last described as getting no power.
        self._logged_out = np.zeros(layout.nodes, bool)
        # `_differs` counts, for each node, for how many frames in a row it has differed from
        # `_logged_out`. Only a lasting change of whether a node gets power is logged.
        self._differs = np.zeros(layout.nodes, int)
        # `_agreed` is the planner's array of nodes that get no power, as of the last time that the
        # event log said the same. While the planner keeps that array, nothing need be logged.
        self._agreed: Flags | None = None
        self._last_step, self._names = experiment.steps, experiment.names

    def gains(
        self,
        channel: Complex,
        error: Real,
        usable: Flags,
        frame: int,
        belief: Prediction,
        antenna_channels: Complex | None = None,
    ) -> tuple[Complex, Reach]:
        """Give the gains [nodes] for a predicted `channel` [nodes], and whether they meet the
        target MSE.

        `error` is the variance of the channel's error, `frame` counts from the frame of step 0, and
        `belief` is the Kalman filter's present state. With several antennas, a user's policy is
        also shown `antenna_channels` [antennas, nodes].
        """
        if self._payload.predicts:
            first, slots = self._layout.steps_in(frame)
            unknown = belief.error_variance(first + len(slots) // 2)
            self._policy = self._policy.sending(self._payload.variance(unknown))
        policy, limits = self._policy, self._policy.limits * usable
        if policy.is_custom:
            prior = self._kalman.prior(belief.mse)
            return self._users_gains(
                channel, error, limits, frame, prior, antenna_channels
            ), Reach.MET
        if not self._adapts:
            gains, reached = policy.gains(channel, error, limits)
            return gains, Reach.MET if reached else Reach.MISSED
        weighting = self._planner.weighting
        weights = weighting.in_force if weighting.matter else None
        if weights is not None and (best := weights[usable].max()) < 1:
            # If the node with the highest robust weight cannot send, the weights are rescaled so
            # that the best of the others has a weight of 1.
            weights = np.minimum(weights / best, 1) if best else np.ones(len(weights))
        snr = weighting.margin * steady_snr(self._kalman, self._loop.goal) if self._loop else 0.0
        gains, reached = policy.robust_gains(channel, error, limits, weights, snr)
        if reached or not self._loop:
            return gains, Reach.MET
        # A frame whose power limits do not allow the SNR with its safety margin is not counted as
        # missing the target MSE, if the mean MSE meets the target and the frame could do so without
        # the margin.
        enough = weighting.mse <= _NEAR * self._loop.target or not self._layout.access.adds_in_air
        possible = enough and policy.gains(channel, error, limits)[1]
        return gains, Reach.AT_LIMITS if possible else Reach.MISSED

    def pass_over(self, frame: int) -> None:
        """Skip a frame in which no node can send, so that a user's policy is not asked for it."""
        self._served = max(self._served, self._layout.steps_in(frame + 1)[0])

    def learn(self, predicted: Real, arrived: Complex, wander: Real, away: Flags) -> None:
        """Add one uncorrupted frame to those from which the robust weights are learnt. `predicted`
        [nodes] are the predicted channel magnitudes, and `arrived` [nodes] is what arrived for a
        gain of 1.

        `wander` [nodes] is the phase noise of each node's clock, in rad^2/s.
        """
        if self._learns:
            policy, goal = self._policy, self._loop.goal if self._loop else None
            self._planner.add(
                predicted,
                arrived,
                lambda: Situation(policy, policy.limits * ~away, self._blurring * wander, goal),
            )

    def forget(self) -> None:
        """Discard the frames from which the robust weights are learnt.

        Call this when the channel predictions have improved, because the old frames then overstate
        their errors.
        """
        self._planner.forget()

    def observe(self, result: FrameResult, reach: Reach) -> None:
        """Correct the solver's goal by a frame's MSEs, and log any node that has stopped or resumed
        getting transmit power.
        """
        if self._loop:
            self._loop.observe(result.filtered.kalman_mses, result.erased, reach is Reach.MET)
        out = self._planner.weighting.out
        if out is self._agreed:
            return
        self._agreed = out if np.array_equal(out, self._logged_out) else None
        self._differs = (self._differs + 1) * (out != self._logged_out)
        for node in np.flatnonzero(self._differs * self._layout.duration > _LOG_AFTER).tolist():
            self._logged_out[node] = out[node]
            kind, text = EventKind.TAKEN_BACK, "it gets power again"
            if out[node]:
                kind, text = EventKind.LEFT_OUT, "it gets no power, as it would make the sum fade"
            self._event(kind, node, f"{text}: {self._reason(node)}")

    def _reason(self, node: int) -> str:
        """Give a phrase for the log that says why a node gets no power, or gets power again.

        It states the node's phase error, or names the node that does better alone.
        """
        errors, main = self._planner.phase_error, int(self._planner.weighting.weights.argmax())
        if self._logged_out[node] and errors[main] > 2 * errors[node]:
            name = self._names[main]
            return f"node {name}, with a phase error of {_rad(errors[main])}, does better alone"
        return f"its phase is predicted with an error of {_rad(errors[node])}"

    def _users_gains(
        self,
        channel: Complex,
        error: Real,
        limits: Real,
        frame: int,
        prior: float,
        antenna_channels: Complex | None,
    ) -> Complex:
        """Give the gains [nodes] of the user's own policy for a frame.

        Each Kalman step is covered by exactly one call of the policy, and a frame with no new step
        reuses the last gains.
        """
        layout, compensation = self._layout, np.exp(-1j * np.angle(channel))
        end = layout.steps_in(frame + 1)[0]
        end = min(end, self._last_step or end)
        if end > self._served:
            time = float(layout.step_times(np.array([self._served]))[0])
            stretch, self._served = Stretch(self._served, end - self._served, time), end
            asked = (
                channel,
                error,
                limits,
                prior,
                stretch,
                self._planner.phase_error,
                antenna_channels,
            )
            self._held = self._policy.gains(*asked)[0] / compensation
        return self._held * compensation * (limits > 0)


def _rad(variance: float) -> str:
    """Format a phase variance as an rms angle, such as "0.30 rad rms".

    Larger angles than 2 rad are not told apart, because such a phase is as good as random.
    """
    return f"{variance**0.5:.2f} rad rms" if variance < 4 else "over 2 rad rms"
