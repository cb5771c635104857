"""Reads a frame's data slots: what arrived, and with which gain, in the model's units."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fc.combining import Combiner
from fc.kalman import KalmanFilter, Measurement
from fc.receiver.demodulator import Demodulated
from fc.receiver.gain import MODEL_ERROR, Anchor, Gain, GainEstimator
from fc.receiver.lock import Lock
from fc.receiver.receiver import Receiver
from testbed.arrays import Complex, Ints, Real
from testbed.experiment import Experiment
from testbed.link.messages import reports_every_frame
from testbed.prediction import precoded_amplitude


class _Group(NamedTuple):
    """Nodes that share their data slots: all of them, or with orthogonal access just one."""

    nodes: range
    offset: int  # of their slots
    gain: GainEstimator


class Meter:
    def __init__(self, experiment: Experiment, receiver: Receiver, kalman: KalmanFilter) -> None:
        self.combiner = Combiner(experiment)
        self.persistence = 0.0  # of the last measurement's drift
        self._receiver, self._kalman = receiver, kalman
        self._layout = layout = receiver.layout
        self._precoded = precoded_amplitude(experiment, layout)
        self._uses_reports = experiment.receiver.gain_from == "all-pilots"
        self._needs_reports = reports_every_frame(experiment)
        size = 1 if layout.orthogonal else layout.nodes
        self._groups = [
            _Group(
                range(i, i + size),
                at,
                GainEstimator(layout, experiment.receiver.gate, at, receiver.format_1),
            )
            for i, at in enumerate(layout.offsets.tolist()[::size])
        ]

    def __call__(
        self, frame: Demodulated, first: int, slots: Ints, arrivals: list[complex]
    ) -> Measurement | None:
        """For the steps from `first` on, which `slots` carry. `arrivals` [nodes] are h g.

        None if no node's data can be read, or if the pilots do not fit together.
        """
        parts, lasting = {}, 0.0
        for group in self._groups:
            sent = [self._receiver.locks[i].sent for i in group.nodes]
            unreported = self._needs_reports and any(x and not x.reported for x in sent)
            if unreported or not any(arrivals[i] for i in group.nodes):
                continue
            gain = self._effective_gain(frame, group)
            if gain is None:
                self._receiver.misfit()
                return None
            parts[group.nodes.start] = self._read(frame, group, gain, first, slots, arrivals)
            lasting += gain.persistence
        if not parts:
            return None
        self.persistence = lasting / len(parts)
        if not self._layout.orthogonal:
            return self.combiner.coherent(*parts[0])
        shape = (len(slots), self._layout.nodes)
        received, gains, drifts = (
            np.zeros(shape, complex),
            np.zeros(shape, complex),
            np.zeros(shape),
        )
        for node, part in parts.items():
            received[:, node], gains[:, node], drifts[:, node], _ = part
        return self.combiner.orthogonal(received, gains, drifts)

    def _read(
        self,
        frame: Demodulated,
        group: _Group,
        estimate: Gain,
        first: int,
        slots: Ints,
        arrivals: list[complex],
    ) -> tuple[Complex, Complex, Real, Complex]:
        """y, a and the drift [steps], and the group's arrivals [nodes] or [steps, nodes]."""
        scale, slots = self._receiver.scale, slots + group.offset
        received, gain = frame.slots[slots] * scale, estimate.values[slots] * scale
        errors = estimate.variances[slots] * scale**2
        each = np.array(arrivals[group.nodes.start : group.nodes.stop])
        if not self._needs_reports:
            return received, gain, errors * self._kalman.signal_power, each
        locks = [self._receiver.locks[i] for i in group.nodes]
        each = self._without_missing(locks, each, gain, errors)
        power = self._add_predictions(locks, each, first, received, gain)
        return received, gain, errors * power, each

    def _without_missing(
        self, locks: list[Lock], arrivals: Complex, gain: Complex, errors: Real
    ) -> Complex:
        """Take nodes out of `gain` in the steps that they had no reading for: [steps, nodes]."""
        each = np.tile(arrivals, (len(gain), 1))
        for i, lock in enumerate(locks):
            if lock.sent and lock.tracker and lock.sent.missing:
                steps = [k for k in lock.sent.missing if k < len(gain)]
                each[steps, i] = 0
                gain[steps] -= arrivals[i]
                # Its share is known only at the pilots, and wanders in between.
                turned = abs(arrivals[i]) ** 2 * lock.wander.white * self._layout.duration / 4
                known_to = lock.tracker.error * abs(lock.sent.gain * self._receiver.scale) ** 2
                errors[steps] += turned + known_to
        gain[~each.any(axis=1)] = 0
        return each

    def _add_predictions(
        self, locks: list[Lock], arrivals: Complex, first: int, received: Complex, gain: Complex
    ) -> float:
        """Add back to `received` what the nodes subtracted. Gives the mean square of what they
        were left with, which is what an error in the gain multiplies.
        """
        kalman, count = self._kalman, len(gain)
        used = {i: k.sent.prediction for i, k in enumerate(locks) if k.sent and k.sent.prediction}
        if not (used and count):
            return kalman.signal_power
        main = used[max(used, key=lambda i: abs(arrivals[0, i]))]
        predicted = main.values(first, count)
        received += gain * predicted
        for i, prediction in used.items():
            if prediction != main:  # a node whose command came late has an older one
                received += arrivals[:, i] * (prediction.values(first, count) - predicted)
        behind = abs(kalman.alpha * kalman.estimate - predicted[0]) ** 2
        return behind + min(kalman.mse + kalman.drive * (count + 1) / 2, kalman.variance)

    def _effective_gain(self, frame: Demodulated, group: _Group) -> Gain | None:
        """In ADC counts, from the group's precoded pilots and the node pilots on either side."""
        layout, locks = self._layout, self._receiver.locks
        late, early = layout.pilot_lag, layout.pilot_lag - layout.duration  # s from the data
        before = after = 0j
        before_error = after_error = apart = wandering = 0.0
        common, reported = math.inf, self._uses_reports
        for lock in (locks[i] for i in group.nodes):
            sent, tracker = lock.sent, lock.tracker
            if not (sent and tracker):
                continue
            reported &= sent.vouched
            channel, error, power = tracker.channel, tracker.error, abs(sent.gain) ** 2
            old, old_error = lock.earlier()
            before += old * sent.gain * cmath.rect(1, sent.phase + sent.rate * early)
            after += channel * sent.gain * cmath.rect(1, sent.phase + sent.rate * late)
            before_error += power * old_error
            after_error += power * error
            apart += power * abs(channel) ** 2
            wandering += power * abs(channel) ** 2 * lock.wander.white
            common = min(common, lock.wander.white / 2)
        power = abs(after) ** 2
        floor = MODEL_ERROR * power
        # The fusion center's crystal, taken to be like the best node's, turns all nodes as one.
        wander = (wandering + (power - apart) * common) * layout.duration
        ends = Anchor(before, before_error + floor), Anchor(after, after_error + floor)
        precoded = (frame.slots[layout.precoded + group.offset] / self._precoded).tolist()
        noise = self._receiver.noise.power / self._precoded**2 + floor
        return group.gain(precoded, noise, wander, ends if reported else None)
