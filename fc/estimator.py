"""Turns each frame that the receiver has taken into Kalman steps."""

import cmath
import math
from typing import NamedTuple

from fc.kalman import KalmanFilter
from fc.receiver.demodulator import Demodulated
from fc.receiver.gain import Anchor, Gain, GainEstimator, persistence
from fc.receiver.lock import Lock
from fc.receiver.receiver import Receiver
from testbed.arrays import Ints
from testbed.experiment import Experiment

_MODEL_ERROR = 1e-5  # of the effective gain's power: no radio is known better than this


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
    estimates: list[complex]  # [steps]
    mses: list[float]  # [steps]
    erased: bool
    coherence: float  # estimated; NaN with no data
    nodes: list[NodeResult]
    infeasible: bool = False


class Estimator:
    def __init__(self, experiment: Experiment, receiver: Receiver) -> None:
        self.kalman = KalmanFilter.of(experiment)
        self.steps = 0
        self._experiment, self._receiver = experiment, receiver
        self._layout = layout = receiver.layout
        self._gain = GainEstimator(layout, experiment.receiver.gate)
        self._precoded = layout.pilot_amplitude(experiment.process.variance)
        self._after = layout.pilot_lag  # s
        self._before = self._after - layout.duration
        self._persistence = persistence(layout)

    @property
    def done(self) -> bool:
        return self.steps == self._experiment.steps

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
        most = sum(map(abs, arrivals))
        frame = receiver.demodulated
        gain = self._effective_gain(frame) if frame and most else None
        if frame and most and gain is None:
            receiver.misfit()
        if frame is None or gain is None:
            estimates, mses = self.kalman.predict(len(slots))
        else:
            sensors = zip(arrivals, self._experiment.nodes, strict=True)
            forwarded = sum(abs(z) ** 2 * node.noise_variance for z, node in sensors)
            noise = receiver.noise.power + forwarded / scale**2
            estimates, mses = self.kalman.update(
                frame.slots[slots],
                gain.values[slots],
                noise,
                gain.variances[slots],
                self._persistence,
            )
        coherence = abs(sum(arrivals)) ** 2 / most**2 if most else math.nan
        time = receiver.time_of(receiver.frame, layout.data_time)
        return FrameResult(
            receiver.frame, time, first, slots, estimates, mses, gain is None, coherence, nodes
        )

    def _effective_gain(self, frame: Demodulated) -> Gain | None:
        """In ADC counts."""
        before = after = 0j
        before_error = after_error = apart = wandering = 0.0
        common, reported = math.inf, self._experiment.receiver.gain_from == "all-pilots"
        for lock in self._receiver.locks:
            sent, tracker = lock.sent, lock.tracker
            if not (sent and tracker):
                continue
            reported &= sent.vouched
            channel, error, power = tracker.channel, tracker.error, abs(sent.gain) ** 2
            old, old_error = self._earlier(lock)
            before += old * sent.gain * cmath.rect(1, sent.phase + sent.rate * self._before)
            after += channel * sent.gain * cmath.rect(1, sent.phase + sent.rate * self._after)
            before_error += power * old_error
            after_error += power * error
            apart += power * abs(channel) ** 2
            wandering += power * abs(channel) ** 2 * lock.wander.white
            common = min(common, lock.wander.white / 2)
        power = abs(after) ** 2
        floor = _MODEL_ERROR * power
        # The fusion center's crystal, taken to be like the best node's, turns all nodes as one.
        wander = (wandering + (power - apart) * common) * self._layout.duration
        ends = Anchor(before, before_error + floor), Anchor(after, after_error + floor)
        precoded = (frame.slots[self._layout.precoded] / self._precoded).tolist()
        noise = self._receiver.noise.power / self._precoded**2 + floor
        return self._gain(precoded, noise, wander, ends if reported else None)

    def _earlier(self, lock: Lock) -> tuple[complex, float]:
        """A node's channel at the last frame's pilots, and its variance."""
        assert lock.tracker
        if lock.before:
            return lock.before
        tracker, dt = lock.tracker, self._layout.duration
        turned = lock.wander.white * dt + tracker.phase.rate_variance * dt * dt
        return tracker.channel, tracker.error + abs(tracker.channel) ** 2 * turned

    def _describe(self, lock: Lock, scale: float) -> NodeResult:
        told = lock.told
        gain, gain_rate = (told.gain * cmath.rect(1, told.phase), told.rate) if told else (0j, 0.0)
        if not (lock.tracker and lock.sent):
            return NodeResult(gain=gain, gain_rate=gain_rate)
        rate, share = lock.tracker.phase.rate, self._after / self._layout.duration
        old = self._earlier(lock)[0]
        early = old * cmath.rect(share, -rate * self._before)
        late = lock.tracker.channel * cmath.rect(1 - share, -rate * self._after)
        size = share * abs(old) + (1 - share) * lock.tracker.size.value
        channel = cmath.rect(size * scale, cmath.phase(early + late))
        sent_phase = lock.sent.phase + cmath.phase(lock.sent.gain)
        offset = (lock.tracker.crystal_ratio - 1) * self._layout.air.carrier
        return NodeResult(channel, rate, gain, gain_rate, sent_phase, offset)
