"""The gains for each frame of a live run."""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from fc.control.planner import Planner
from fc.control.shading import steady_snr
from fc.control.target import TargetLoop
from fc.estimation.steps import FrameResult
from fc.kalman import KalmanFilter
from fc.policies import Policy, Stretch
from testbed.arrays import Complex, Flags, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.prediction import Prediction
from testbed.recording.format import EventKind

_TELL_AFTER = 0.2  # s that a node must be left out, or back, before it is logged
_NEAR = 1.05  # of the target


class Reach(Enum):
    """How a frame's gains stand to the target MSE. A policy with no target always meets it."""

    MET = auto()
    AT_LIMITS = auto()  # more power would be welcome, and there is none
    MISSED = auto()


class Allocator:
    def __init__(
        self,
        experiment: Experiment,
        layout: Layout,
        kalman: KalmanFilter,
        event: Callable[[EventKind, int, str], None],
    ) -> None:
        self._policy = policy = Policy(experiment, layout.duration)
        self._layout, self._kalman, self._event = layout, kalman, event
        self._adapts = adapts = experiment.policy.phase_error and policy.is_optimal
        self._planner = Planner(policy, kalman, layout, adapts and not layout.orthogonal)
        self._learns = policy.is_custom or (adapts and not layout.orthogonal)
        target = experiment.policy.target_mse if adapts and policy.has_target else None
        self._loop = TargetLoop(target, kalman, layout) if target else None
        self._planner.goal = target
        self._served = 0  # steps that the user's policy has been asked for
        self._held: Complex = np.zeros(layout.nodes, complex)  # its gains, without the steering
        self._told = np.zeros(layout.nodes, bool)  # nodes that the log has as left out
        self._differs = np.zeros(layout.nodes, int)  # frames for which that has been untrue
        self._agreed: Flags | None = None  # the last such list that the log needs nothing of
        self._last_step, self._names = experiment.steps, experiment.names

    def gains(
        self, channel: Complex, error: Real, usable: np.ndarray, frame: int, sent: Prediction | None
    ) -> tuple[Complex, Reach]:
        """For a predicted channel [nodes] and the variance of its error, in `frame` from step 0's;
        and whether they reach the target. Nodes will subtract `sent` from their readings.
        """
        policy, layout = self._policy, self._layout
        limits = policy.limits * usable
        if sent:
            first, slots = layout.steps_in(frame)
            policy.variance = max(sent.error_variance(first + len(slots) // 2), 1e-12)
        if policy.is_custom:
            return self._users_gains(channel, error, limits, frame), Reach.MET
        if not self._adapts:
            gains, reached = policy.gains(channel, error, limits)
            return gains, Reach.MET if reached else Reach.MISSED
        shades = self._planner.shades
        weights = shades.in_force if shades.matter else None
        if (
            weights is not None and (best := weights[usable].max()) < 1
        ):  # the most trusted node is away
            weights = np.minimum(weights / best, 1) if best else np.ones(len(weights))
        snr = shades.margin * steady_snr(self._kalman, self._loop.goal) if self._loop else 0.0
        gains, reached = policy.shaded_gains(channel, error, limits, weights, snr)
        if reached or not self._loop:
            return gains, Reach.MET
        # The margin may ask for more than the limits give, though the mean will be met.
        enough = shades.mse <= _NEAR * self._loop.target or self._layout.orthogonal
        possible = enough and policy.gains(channel, error, limits)[1]
        return gains, Reach.AT_LIMITS if possible else Reach.MISSED

    def pass_over(self, frame: int) -> None:
        """No node can send in this frame, so the user's policy is not charged for its steps."""
        self._served = max(self._served, self._layout.steps_in(frame + 1)[0])

    def learn(self, predicted: Real, arrived: Complex, wander: Real, away: Flags) -> None:
        """From a frame that can be trusted, as `Planner.add` does."""
        if self._learns:
            self._planner.away = away
            self._planner.add(predicted, arrived, wander)

    def observe(self, result: FrameResult, reach: Reach) -> None:
        if self._loop:
            self._loop.observe(result.filtered.kalman_mses, result.erased, reach is Reach.MET)
            self._planner.goal = self._loop.goal
        out = self._planner.shades.out
        if out is self._agreed:
            return
        self._agreed = out if np.array_equal(out, self._told) else None
        self._differs = (self._differs + 1) * (out != self._told)
        for node in np.flatnonzero(self._differs * self._layout.duration > _TELL_AFTER).tolist():
            self._told[node] = out[node]
            if out[node]:
                why = f"it gets no power, as it would make the sum fade: {self._reason(node)}"
                self._event(EventKind.LEFT_OUT, node, why)
            else:
                self._event(
                    EventKind.TAKEN_BACK, node, f"it gets power again: {self._reason(node)}"
                )

    def _reason(self, node: int) -> str:
        """Of two phases that do not hold together, the poorer may be the stronger node's."""
        errors, main = self._planner.phase_error, int(self._planner.shades.weights.argmax())
        if self._told[node] and errors[main] > 2 * errors[node]:
            name = self._names[main]
            return f"node {name}, with a phase error of {_rad(errors[main])}, does better alone"
        return f"its phase is predicted with an error of {_rad(errors[node])}"

    def _users_gains(self, channel: Complex, error: Real, limits: Real, frame: int) -> Complex:
        """The policy is asked for every step exactly once, so that it can keep an account."""
        layout, steering = self._layout, np.exp(-1j * np.angle(channel))
        end = layout.steps_in(frame + 1)[0]
        end = min(end, self._last_step or end)
        if end > self._served:
            time = float(layout.step_times(np.array([self._served]))[0])
            stretch, self._served = Stretch(self._served, end - self._served, time), end
            prior, phases = self._kalman.prior(self._kalman.mse), self._planner.phase_error
            self._held = (
                self._policy.gains(channel, error, limits, prior, stretch, phases)[0] / steering
            )
        return self._held * steering * (limits > 0)


def _rad(variance: float) -> str:
    """Beyond 2 rad a phase is as good as random, and its spread cannot be measured."""
    return f"{variance**0.5:.2f} rad rms" if variance < 4 else "over 2 rad rms"
