"""Reads a frame's data slots: what arrived, and with which gain, in the model's units."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fc.estimation.combining import Combiner
from fc.estimation.gain import MODEL_ERROR, Anchor, Gain, GainEstimator
from fc.kalman import KalmanFilter, Measurement
from fc.receiver.demodulator import Demodulated
from fc.receiver.lock import State
from fc.receiver.receiver import Receiver
from testbed.arrays import Complex, Ints, Real
from testbed.compiled import Table, kernel
from testbed.experiment import Experiment
from testbed.link.messages import Report, reports_every_frame
from testbed.prediction import precoded_amplitude


class _Group(NamedTuple):
    """Nodes that share their data slots: all of them, or with orthogonal access just one."""

    nodes: slice
    locks: Table  # theirs
    precoded: Ints  # their slots
    offset: int  # of their data slots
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
                slice(i, i + size),
                receiver.locks.table[i : i + size],
                layout.precoded + at,
                at,
                GainEstimator(layout, experiment.receiver.gate, at, receiver.format_1),
            )
            for i, at in enumerate(layout.offsets.tolist()[::size])
        ]
        none, empty = np.zeros(0, complex), np.zeros(0)  # these calls compile the kernels
        _ends(receiver.locks.table[:0], none, 0.0)
        self.combiner.coherent(*_pick(none, none, empty, layout.data[:0], 0, 1.0, 1.0), none)

    def __call__(
        self, frame: Demodulated, first: int, slots: Ints, arrivals: Complex
    ) -> Measurement | None:
        """For the steps from `first` on, which `slots` carry. `arrivals` [nodes] are h g.

        None if no node's data can be read, or if the pilots do not fit together.
        """
        parts, lasting, noise = {}, 0.0, self._receiver.noise.power / self._precoded**2
        for group in self._groups:
            own = arrivals[group.nodes]
            present, reported, vouched, wander, floor, before, after = _ends(
                group.locks, own, self._layout.pilot_lag
            )
            if not present or (self._needs_reports and not reported):
                continue
            anchors = Anchor(*before), Anchor(*after)
            precoded = frame.slots.take(group.precoded) / self._precoded
            trusted = anchors if vouched and self._uses_reports else None
            gain = group.gain(precoded, noise + floor, wander, trusted)
            if gain is None:
                self._receiver.misfit()
                return None
            parts[group.nodes.start] = self._read(frame, group, gain, first, slots, own)
            lasting += gain.persistence
        if not parts:
            return None
        self.persistence = lasting / len(parts)
        if not self._layout.orthogonal:
            return self.combiner.coherent(*parts[0])
        shape = (len(slots), self._layout.nodes)
        received, gains = np.zeros((2, *shape), complex)
        drifts = np.zeros(shape)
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
        arrivals: Complex,
    ) -> tuple[Complex, Complex, Real, Complex]:
        """y, a and the drift [steps], and the group's arrivals [nodes] or [steps, nodes]."""
        power = 1.0 if self._needs_reports else self._kalman.signal_power
        known = (frame.slots, estimate.values, estimate.variances)
        received, gain, drift = _pick(*known, slots, group.offset, self._receiver.scale, power)
        if self._needs_reports:
            nodes, reports = range(self._layout.nodes)[group.nodes], self._receiver.locks.reports
            own = {i: reports[node] for i, node in enumerate(nodes) if node in reports}
            arrivals = self._without_missing(group.locks, own, arrivals, gain, drift)
            drift *= self._add_predictions(own, arrivals, first, received, gain)
        return received, gain, drift, arrivals

    def _without_missing(
        self,
        locks: Table,
        reports: dict[int, Report],
        arrivals: Complex,
        gain: Complex,
        errors: Real,
    ) -> Complex:
        """Take nodes out of `gain` in the steps that they had no reading for: [steps, nodes]."""
        each = np.tile(arrivals, (len(gain), 1))
        for i, report in reports.items():
            if report.missing and locks[i]["state"] >= State.FOLLOWING:
                steps, tracker = [k for k in report.missing if k < len(gain)], locks[i]["tracker"]
                each[steps, i] = 0
                gain[steps] -= arrivals[i]
                # Its share is known only at the pilots, and wanders in between.
                turned = tracker["wander"]["white"] * self._layout.duration / 4
                known_to = tracker["error"] * abs(complex(*report.gain) * self._receiver.scale) ** 2
                errors[steps] += abs(arrivals[i]) ** 2 * turned + known_to
        gain[~each.any(axis=1)] = 0
        return each

    def _add_predictions(
        self,
        reports: dict[int, Report],
        arrivals: Complex,
        first: int,
        received: Complex,
        gain: Complex,
    ) -> float:
        """Add back to `received` what the nodes subtracted. Gives the mean square of what they
        were left with, which is what an error in the gain multiplies.
        """
        kalman, count = self._kalman, len(gain)
        used = {i: r.prediction for i, r in sorted(reports.items()) if r.prediction}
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


@kernel
def _ends(
    locks: Table, arrivals: Complex, pilot_lag: float
) -> tuple[bool, bool, bool, float, float, tuple[complex, float], tuple[complex, float]]:
    """What the node pilots on either side of the data say of these nodes' effective gain.

    Gives whether any of them arrives, whether all have reported the frame, and whether all are
    vouched for; the variance that the gain gathers in a frame, and its least error; and its value
    and variance before the data and after it, in ADC counts.
    """
    before = after = 0j
    before_error = after_error = apart = wandering = dt = 0.0
    common, present, reported, vouched = math.inf, False, True, True
    for node, lock in enumerate(locks):
        sent, tracker, dt = lock.sent, lock.tracker, lock.tracker.dt
        present |= arrivals[node] != 0
        reported &= sent.reported or not sent.known
        if not (sent.known and lock.state >= State.FOLLOWING):
            continue
        vouched &= sent.vouched
        power, phase = abs(sent.gain) ** 2, sent.phase + sent.rate * pilot_lag
        before += lock.before * sent.gain * cmath.rect(1.0, phase - sent.rate * dt)
        after += tracker.channel * sent.gain * cmath.rect(1.0, phase)
        before_error += power * lock.before_error
        after_error += power * tracker.error
        apart += power * tracker.size.value**2
        wandering += power * tracker.size.value**2 * tracker.wander.white
        common = min(common, tracker.wander.white / 2)
    power = abs(after) ** 2
    floor = MODEL_ERROR * power
    # The fusion center's crystal, taken to be like the best node's, turns all nodes as one.
    wander = (wandering + (power - apart) * common) * dt
    early, late = (before, before_error + floor), (after, after_error + floor)
    return present, reported, vouched, wander, floor, early, late


@kernel
def _pick(
    heard: Complex,
    gains: Complex,
    variances: Real,
    slots: Ints,
    offset: int,
    scale: float,
    signal_power: float,
) -> tuple[Complex, Complex, Real]:
    """From [slots] in ADC counts to [steps] in the model's units: y, a and the drift."""
    y, a = np.empty(len(slots), np.complex128), np.empty(len(slots), np.complex128)
    drift = np.empty(len(slots))
    for n, slot in enumerate(slots):
        y[n], a[n] = heard[slot + offset] * scale, gains[slot + offset] * scale
        drift[n] = variances[slot + offset] * scale**2 * signal_power
    return y, a, drift
