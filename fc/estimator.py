"""Turns each frame that the receiver has taken into Kalman steps."""

import cmath
import math
from typing import NamedTuple

from fc.filtering import Filter
from fc.kalman import Filtered, Measurement
from fc.receiver.lock import Lock
from fc.receiver.measuring import Meter
from fc.receiver.receiver import Receiver
from testbed.arrays import Ints
from testbed.experiment import Experiment
from testbed.prediction import Prediction


class NodeResult(NamedTuple):
    """In the paper's units, at the middle of the frame's data."""

    channel: complex = 0j
    channel_rate: float = 0.0  # rad/s
    gain: complex = 0j  # as commanded
    gain_rate: float = 0.0  # rad/s
    sent_phase: float = 0.0  # rad
    offset: float = math.nan  # Hz


class FrameResult(NamedTuple):
    frame: int
    time: float  # s from step 0 to the middle of the data
    first_step: int
    slots: Ints  # [steps]
    measurement: Measurement
    filtered: Filtered
    erased: bool
    coherence: float  # estimated; NaN with no data, and with orthogonal access
    nodes: list[NodeResult]
    energy: list[float]  # [nodes]: reported since the last frame with steps; NaN if unknown
    sent_variance: float  # of what the nodes were to send, less their noise
    delay: float = math.nan  # s from the oldest pilots that steered this frame
    infeasible: bool = False


class Estimator:
    def __init__(self, experiment: Experiment, receiver: Receiver, live: bool = False) -> None:
        self._experiment, self._receiver, self._layout = experiment, receiver, receiver.layout
        budget = receiver.layout.duration if live else None
        self._filter = Filter(experiment, budget)
        self.kalman = self._filter.kalman
        self.steps = 0
        self._meter = Meter(experiment, receiver, self.kalman)

    @property
    def done(self) -> bool:
        return self.steps == self._experiment.steps

    def prediction(self) -> Prediction:
        kalman = self.kalman
        estimate, alpha = ((z.real, z.imag) for z in (kalman.estimate, kalman.alpha))
        return Prediction(self.steps - 1, estimate, kalman.mse, alpha, kalman.variance)

    def step(self) -> FrameResult | None:
        """Filter the receiver's last frame. None before step 0."""
        receiver, layout = self._receiver, self._layout
        if receiver.first_frame is None or receiver.frame < receiver.first_frame:
            return None
        first, slots = layout.steps_in(receiver.frame - receiver.first_frame)
        if self._experiment.steps is not None:
            slots = slots[: self._experiment.steps - first]
        self.steps = first + len(slots)

        scale = receiver.scale
        nodes = [self._describe(lock, scale) for lock in receiver.locks]
        arrivals = [
            node.channel * lock.sent.gain * cmath.rect(1, lock.sent.phase) if lock.sent else 0j
            for node, lock in zip(nodes, receiver.locks, strict=True)
        ]
        frame = receiver.demodulated
        heard = self._meter(frame, first, slots, arrivals) if frame else None
        measurement = heard or self._meter.combiner.erased(len(slots))

        most = 0.0 if layout.orthogonal else sum(map(abs, arrivals))
        bases = [lock.sent.basis for lock in receiver.locks if lock.sent]
        return FrameResult(
            frame=receiver.frame,
            time=receiver.time_of(receiver.frame, layout.data_time),
            first_step=first,
            slots=slots,
            measurement=measurement,
            filtered=self._filter(measurement, self._meter.persistence),
            erased=heard is None,
            coherence=abs(sum(arrivals)) ** 2 / most**2 if most else math.nan,
            nodes=nodes,
            energy=receiver.energy.take() if len(slots) else [],
            sent_variance=self._sent_variance(first + len(slots) // 2),
            delay=layout.delay(receiver.frame - min(bases)) if bases else math.nan,
        )

    def _sent_variance(self, step: int) -> float:
        """That which the gains were solved for. All nodes are told the same prediction."""
        for lock in self._receiver.locks:
            if lock.told and lock.told.prediction:
                return lock.told.prediction.error_variance(step)
        return self._experiment.process.variance

    def _describe(self, lock: Lock, scale: float) -> NodeResult:
        told, layout = lock.told, self._layout
        gain, gain_rate = (told.gain * cmath.rect(1, told.phase), told.rate) if told else (0j, 0.0)
        if not (lock.tracker and lock.sent):
            return NodeResult(gain=gain, gain_rate=gain_rate)
        # The data lies between the last frame's pilots and this one's.
        rate, share = lock.tracker.phase.rate, layout.pilot_lag / layout.duration
        old = lock.earlier()[0]
        early = old * cmath.rect(share, rate * (layout.duration - layout.pilot_lag))
        late = lock.tracker.channel * cmath.rect(1 - share, -rate * layout.pilot_lag)
        size = share * abs(old) + (1 - share) * lock.tracker.size.value
        channel = cmath.rect(size * scale, cmath.phase(early + late))
        sent_phase = lock.sent.phase + cmath.phase(lock.sent.gain)
        offset = (lock.tracker.crystal_ratio - 1) * layout.air.carrier
        return NodeResult(channel, rate, gain, gain_rate, sent_phase, offset)
