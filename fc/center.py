"""The fusion center that tracks, without its radio and socket: frames in, gains and steps out."""

from collections import deque
from typing import NamedTuple

from fc.control.allocator import Allocator, Reach
from fc.control.combining import PlannedCombiner
from fc.control.commander import Aim
from fc.estimation.steps import FrameResult
from fc.hub import Hub, Tap
from fc.pipeline import Pipeline
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.payload import Prediction, payload_of
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import EventKind, OnEvent


class _Plan(NamedTuple):
    frame: int  # the first frame for which the planned gains hold
    magnitudes: Real  # [nodes]: the channel magnitudes that the gains were chosen for
    reach: Reach


class FusionCenter(Hub[FrameResult]):
    """The fusion center's signal processing when it tracks theta.

    It runs the Kalman filter on each frame, and chooses the nodes' gains for the coming frames.
    """

    def __init__(
        self,
        experiment: Experiment,
        on_event: OnEvent,
        tap: Tap | None = None,
        radio: Capabilities = PLUTO,
    ) -> None:
        super().__init__(experiment, on_event, tap, radio)
        receiver = self.receiver
        self._pipeline = Pipeline(experiment, receiver, self._event, live=True)
        self.estimator = self._pipeline.estimation
        self._allocator = Allocator(experiment, receiver.layout, receiver.event)
        self._combiner = None
        if receiver.antennas:
            self._combiner = PlannedCombiner(experiment, receiver.layout, receiver.last)
        self._predicts = payload_of(experiment).predicts
        self._white = receiver.last.locks["tracker"]["wander"]["white"]
        self._plans = deque([_Plan(-1, self.commander.forecast.settled, Reach.MET)])
        self._tracking = True
        self._result: FrameResult | None = None

    @property
    def combined(self) -> Reception:
        """The last received frame as the Kalman filter saw it, after any antennas were combined."""
        return self._pipeline.heard

    @property
    def done(self) -> bool:
        return self.estimator.done

    def estimate(self) -> FrameResult | None:
        """Give the last frame's Kalman steps, or None before step 0.

        Call this after the commands have been sent, because it also does the slow work: it runs a
        user's estimator, and lets the allocator learn from the frame.
        """
        result = self._pipeline.finish(self._result)
        reached = self._review(result)
        if result is None:
            return None
        tracking = self.receiver.locked > 0
        if self._troubles:
            tracking = bool((self.receiver.links.locked & ~self._away).any())
        if tracking and not self._tracking:
            self.receiver.event(EventKind.TRACKING, None, "the filter has measurements again")
        elif self._tracking and not tracking:
            text = "no node is left: the filter only predicts"
            self.receiver.event(EventKind.NO_NODES, None, text)
        self._tracking = tracking
        return result if reached else result._replace(infeasible=True)

    def _take(self, heard: Reception) -> None:
        self._result = self._pipeline.take(heard)

    def _gains(self, aim: Aim) -> tuple[Complex, Prediction | None]:
        forecast, gains, reach, sent = self.commander.forecast, self._silence, Reach.MET, None
        antenna_channels = None
        if self._combiner:
            antenna_channels = self._combiner.aim(forecast, self.receiver.last, aim.frame)
        if aim.first_frame is not None:
            belief, since = self.estimator.prediction(), max(aim.frame - aim.first_frame, 0)
            sent = belief if self._predicts else None
            if aim.usable or self.commander.use_joining_node(self.receiver.last, self._away):
                known = (forecast.channel, forecast.error, forecast.usable)
                gains, reach = self._allocator.gains(*known, since, belief, antenna_channels)
            else:
                self._allocator.pass_over(since)
        if self._combiner:
            self._combiner.gains = gains
        while len(self._plans) > 1 and self._plans[-1].frame >= aim.frame:
            self._plans.pop()
        self._plans.append(_Plan(aim.frame, forecast.settled, reach))
        return gains, sent

    def _review(self, result: FrameResult | None) -> bool:
        """Let the allocator learn how the last frame's channels and MSEs compared with those that
        were predicted when its gains were chosen.

        Gives False if those gains could not reach the target MSE.
        """
        plans, heard = self._plans, self._pipeline.heard
        while len(plans) > 1 and plans[1].frame <= heard.frame:
            plans.popleft()
        if self.commander.forecast.has_improved(heard):
            self._allocator.forget()
        if heard.demodulated:
            predicted, arrived, some = self.commander.forecast.outcome(heard, plans[0].magnitudes)
            if some:
                self._allocator.learn(predicted, arrived, self._white, self._away)
        if result:
            self._allocator.observe(result, plans[0].reach)
        return plans[0].reach is not Reach.MISSED
