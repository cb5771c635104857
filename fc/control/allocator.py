"""The gains for each frame of a live run."""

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

_RESPONSE_TIME = 0.3  # TargetLoop corrects an error in the MSE in about so many seconds.
_LEAST_STEPS = 60  # TargetLoop averages over at least so many steps, so as not to follow noise.
# The loop that corrects the target MSE keeps log(target / goal) within this range.
_TRIMS = (-0.5, 1.5)


class TargetLoop:
    """An integrator that moves `goal`, the MSE that the solver aims at, to meet the target MSE."""

    def __init__(self, target: float, kalman: KalmanFilter, layout: Layout) -> None:
        self.goal = self.target = target
        self._trim = 0.0
        memory = 1 / max(steady_snr(kalman, target) * target, 1e-6)  # the filter's memory in steps
        delay = layout.idle_delay * layout.step_rate
        self._steps = max(_RESPONSE_TIME * layout.step_rate, _LEAST_STEPS, 4 * memory)
        # After a gap the MSE is high until the gains are back and the filter has settled.
        self._settling = self._wait = 2 * delay + 5 * memory

    def observe(self, mses: Real, erased: bool, reached: bool) -> None:
        """Adjust `goal` by a frame's MSEs [steps].

        MSEs just after an erasure are ignored, because more power would not have lowered them.
        """
        self._wait = self._settling if erased else self._wait - len(mses)
        if self._wait > 0:
            return
        excess = float(mses.sum()) / self.target - len(mses)
        if reached or excess < 0:
            self._trim = min(max(self._trim + excess / self._steps, _TRIMS[0]), _TRIMS[1])
            self.goal = self.target * math.exp(-self._trim)


Tell = Callable[[EventKind, int, str], None]  # logs an event: (kind, node's index, text)

_LOG_AFTER = 0.2  # A node is logged as left out, or as back, once that has lasted so many seconds.
_NEAR = 1.05  # A mean MSE of up to this many times the target counts as meeting it.


class Reach(Enum):
    """Whether a frame's gains meet the target MSE. A policy with no target always meets it."""

    MET = auto()
    AT_LIMITS = auto()  # The target is met on average, but this frame has no power to spare.
    MISSED = auto()


class Allocator:
    """Chooses each frame's gains by the policy, allowing for the nodes' phase errors."""

    def __init__(self, experiment: Experiment, layout: Layout, event: Tell) -> None:
        self._policy = policy = Policy(experiment, layout.duration)
        self._kalman = kalman = KalmanFilter.of(experiment)  # used for its model only
        self._layout, self._payload, self._event = layout, payload_of(experiment), event
        self._adapts = adapts = experiment.policy.phase_error and policy.is_optimal
        is_robust, self._blurring = adapts and layout.access.adds_in_air, blurring(layout)
        at_first = Situation(policy, policy.limits, np.zeros(layout.nodes))
        self._planner = Planner(at_first, kalman, layout, is_robust)
        self._learns = policy.is_custom or is_robust
        target = experiment.policy.target_mse if adapts and policy.has_target else None
        self._loop = TargetLoop(target, kalman, layout) if target else None
        self._served = 0  # the number of steps that the user's policy has been asked for
        self._held: Complex = np.zeros(
            layout.nodes, complex
        )  # the user's gains, less the channel's phase
        self._logged_out = np.zeros(layout.nodes, bool)  # the nodes that the log says are left out
        self._differs = np.zeros(
            layout.nodes, int
        )  # frames for which each node's log entry is out of date
        # `_agreed` is the planner's array of left-out nodes when that last agreed with the log.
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
            # The node with the highest robust weight is absent, so the weights are rescaled to make
            # the next best 1.
            weights = np.minimum(weights / best, 1) if best else np.ones(len(weights))
        snr = weighting.margin * steady_snr(self._kalman, self._loop.goal) if self._loop else 0.0
        gains, reached = policy.robust_gains(channel, error, limits, weights, snr)
        if reached or not self._loop:
            return gains, Reach.MET
        # The SNR with its safety margin may be beyond the power limits in this frame, although the
        # mean MSE still meets the target.
        enough = weighting.mse <= _NEAR * self._loop.target or not self._layout.access.adds_in_air
        possible = enough and policy.gains(channel, error, limits)[1]
        return gains, Reach.AT_LIMITS if possible else Reach.MISSED

    def pass_over(self, frame: int) -> None:
        """Skip a frame in which no node can send, so that a user's policy is not asked for it."""
        self._served = max(self._served, self._layout.steps_in(frame + 1)[0])

    def learn(self, predicted: Real, arrived: Complex, wander: Real, away: Flags) -> None:
        """Give the planner of robust weights an undamaged frame's predicted channel magnitudes and
        its arrivals, each [nodes].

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
        """Drop the frames that `learn` has been given, as the predictions have become better."""
        self._planner.forget()

    def observe(self, result: FrameResult, reach: Reach) -> None:
        """Feed a frame's MSEs to the target loop, and log the nodes that lose or regain power."""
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
        """Why a node was left out or taken back, in words. A stronger node may be the cause."""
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
        """Gains [nodes] from the user's policy, which is asked for every step exactly once."""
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
    """A phase variance in words. Beyond 2 rad rms a phase is as good as random."""
    return f"{variance**0.5:.2f} rad rms" if variance < 4 else "over 2 rad rms"
