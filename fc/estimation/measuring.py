"""Reads a frame's data slots: what arrived, and with which gain, in the model's units."""

import cmath
import math

import numpy as np

from fc.access import Slots, access_of
from fc.estimation.gain import MODEL_ERROR, Anchor, GainEstimator
from fc.kalman import KalmanFilter, Measurement
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Ints, Real
from testbed.compiled import Table, kernel
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Report
from testbed.payload import payload_of
from testbed.recording.erasure import Erasure

Reports = dict[int, Report]  # the nodes' reports of one frame, by node


class Meter:
    """Turns a received frame into the Kalman filter's measurements."""

    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception) -> None:
        self._layout, self._access, payload = layout, access_of(experiment), payload_of(experiment)
        self._precoded = payload.precoded_amplitude(layout)
        self._needs_reports = payload.needs_reports
        self._uses_node_pilots = experiment.receiver.gain_from == "all-pilots"
        firsts = [int(layout.first_slots[group.start]) for group in layout.groups]
        gains = (GainEstimator(layout, experiment.receiver.gate, first) for first in firsts)
        # Each group's rows of the lock table are sliced out only once, because every Reception
        # refers to the same table.
        self._groups = [
            (x, idle.locks[x], gain) for x, gain in zip(layout.groups, gains, strict=True)
        ]
        # The kernels are called once on empty arrays, so that they are compiled before the run.
        none, empty = np.zeros((1, 0), complex), np.zeros((1, 0))
        _ends(idle.locks[:0], none[0], 0.0)
        _pick(none[0], none[0], empty[0], layout.data[:0], 0, 1.0, 1.0, none[0], none[0], empty[0])
        self._access.combine(Slots(none, none, empty, np.zeros((1, layout.nodes), complex)))

    def __call__(
        self, heard: Reception, kalman: KalmanFilter, first: int, slots: Ints, arrivals: Complex
    ) -> tuple[Measurement, float, Erasure]:
        """Give the Kalman measurement of the steps from `first` on, which the frame's `slots`
        carry. `arrivals` [nodes] are each node's channel times its gain, h g.

        Also gives the correlation of the effective gain's error from step to step, and the cause if
        the steps are erased.
        """
        layout, frame, count = self._layout, heard.demodulated, len(slots)
        if frame is None:
            return self._access.erased(count), 0.0, heard.trouble
        shape, lasting, unreported = (len(layout.groups), count), [], False
        received, gains = np.zeros(shape, complex), np.zeros(shape, complex)
        drifts = np.zeros(shape)
        each = np.tile(arrivals, (count, 1)) if self._needs_reports else arrivals[None]
        noise = (heard.noise + heard.interference) / self._precoded**2
        power = 1.0 if self._needs_reports else kalman.signal_power
        for row, (nodes, locks, estimator) in enumerate(self._groups):
            present, reported, confirmed, wander, floor, before, after = _ends(
                locks, arrivals[nodes], layout.pilot_lag
            )
            if not present or (self._needs_reports and not reported):
                unreported |= present
                continue
            precoded = frame.slots.take(estimator.precoded) / self._precoded
            trusted = confirmed and self._uses_node_pilots
            anchors = (Anchor(*before), Anchor(*after)) if trusted else None
            gain = estimator(precoded, noise + floor, wander, anchors)
            if gain is None:
                why = Erasure.CLIPPING if heard.overdriven else Erasure.PILOTS_DISAGREE
                return self._access.erased(count), 0.0, why
            y, a, drift = received[row], gains[row], drifts[row]
            known = (frame.slots, gain.values, gain.variances, slots, estimator.first_slot)
            _pick(*known, heard.scale, power, y, a, drift)
            if self._needs_reports and count:
                reports = {i: r for i, r in heard.reports.items() if nodes.start <= i < nodes.stop}
                self._leave_out_missing(heard, reports, each, a, drift)
                a[~each[:, nodes].any(axis=1)] = 0
                drift *= _add_predictions(reports, kalman, each, first, y, a)
            lasting.append(gain.persistence)
        if not lasting:
            why = Erasure.SLOW_LINK if unreported else _why_no_data(heard)
            return self._access.erased(count), 0.0, why
        more = heard.interference * heard.scale**2
        measurement = self._access.combine(Slots(received, gains, drifts, each, more))
        return measurement, sum(lasting) / len(lasting), Erasure.NONE

    def _leave_out_missing(
        self, heard: Reception, reports: Reports, each: Complex, gain: Complex, error: Real
    ) -> None:
        """Remove each node's share from the steps in which it had no reading, and so sent nothing.

        The arrivals `each` [steps, nodes], the effective `gain` [steps] and the variance `error`
        [steps] are changed in place.
        """
        for i, report in reports.items():
            if report.missing and heard.locks[i]["state"] >= State.FOLLOWING:
                steps = sorted({k for k in report.missing if k < len(gain)})
                tracker, arrivals = heard.locks[i]["tracker"], each[steps, i]
                each[steps, i] = 0
                gain[steps] -= arrivals
                # Subtracting a missing node's share from the effective gain adds to that gain's
                # error, because the share is measured only at the node's pilots, and wanders
                # between them.
                turned = tracker["wander"]["white"] * self._layout.duration / 4
                known_to = tracker["error"] * abs(complex(*report.gain) * heard.scale) ** 2
                error[steps] += abs(arrivals) ** 2 * turned + known_to


def _why_no_data(heard: Reception) -> Erasure:
    """Give the reason why no node sent data in a frame that was received cleanly."""
    locked = heard.locks[heard.locks["state"] == State.LOCKED]
    if not len(locked):
        return heard.trouble
    # If no data arrived although a node obeyed a command that gave it power, the node had no
    # reading to send.
    powered = locked["told"]["gain"] != 0
    obeyed = locked["sent"]["basis"] >= locked["told"]["basis"]
    if (locked["sensor_down"] | (powered & obeyed)).any():
        return Erasure.NO_READINGS
    return Erasure.SLOW_LINK if powered.any() else Erasure.NO_POWER


def _add_predictions(
    reports: Reports,
    kalman: KalmanFilter,
    arrivals: Complex,
    first: int,
    received: Complex,
    gain: Complex,
) -> float:
    """Add back to `received` [steps] the predictions of theta that the nodes subtracted before
    sending.

    Gives the mean square of the differences that the nodes sent. An error in the effective gain is
    multiplied by those differences, and not by theta.
    """
    used = {i: r.prediction for i, r in sorted(reports.items()) if r.prediction}
    if not used:
        return kalman.signal_power
    main, count = used[max(used, key=lambda i: abs(arrivals[0, i]))], len(gain)
    predicted = main.values(first, count)
    received += gain * predicted
    for i, prediction in used.items():
        # A node whose command came late has subtracted an older prediction, so the difference is
        # added for that node.
        if prediction != main:
            received += arrivals[:, i] * (prediction.values(first, count) - predicted)
    behind = abs(kalman.alpha * kalman.estimate - predicted[0]) ** 2
    return behind + min(kalman.mse + kalman.drive * (count + 1) / 2, kalman.variance)


@kernel
def _ends(
    locks: Table, arrivals: Complex, pilot_lag: float
) -> tuple[bool, bool, bool, float, float, tuple[complex, float], tuple[complex, float]]:
    """Give the effective gain of a group of nodes before and after a frame's data, as their pilots
    show it.

    The three flags say whether any node arrives, whether all have reported this frame, and whether
    all are confirmed. Then come the variance by which the gain wanders in a frame, and the least
    variance of its error. The last two pairs are its value and variance before and after the data.
    All are in ADC counts.
    """
    before = after = 0j
    before_error = after_error = apart = wandering = bending = dt = 0.0
    common, present, reported, confirmed = math.inf, False, True, True
    for node, lock in enumerate(locks):
        sent, tracker, dt = lock.sent, lock.tracker, lock.tracker.dt
        present |= arrivals[node] != 0
        reported &= sent.reported or not sent.known
        if not (sent.known and lock.state >= State.FOLLOWING):
            continue
        confirmed &= sent.confirmed
        power, phase = abs(sent.gain) ** 2, sent.phase + sent.rate * pilot_lag
        before += lock.before * sent.gain * cmath.rect(1.0, phase - sent.rate * dt)
        after += tracker.channel * sent.gain * cmath.rect(1.0, phase)
        before_error += power * lock.before_error
        after_error += power * tracker.error
        apart += power * tracker.magnitude.value**2
        wandering += power * tracker.magnitude.value**2 * tracker.wander.white
        # `bending` is the variance by which the effective gain departs from a straight line within
        # a frame. Fading adds to it, and so does any rotation that the commands do not cancel.
        turn, fading = (tracker.phase.rate + sent.rate) * dt, tracker.wander.fading
        bending += power * (tracker.magnitude.value**2 * turn**4 / 16)
        bending += power * tracker.wander.power * fading * dt**3 / 3
        common = min(common, tracker.wander.white / 2)
    power = abs(after) ** 2
    floor = MODEL_ERROR * power
    # The phase noise of the fusion center's own crystal rotates all the nodes together. It cannot
    # be measured apart from the nodes' phase noise, so it is taken to be as large as that of the
    # steadiest node's crystal.
    wander = (wandering + (power - apart) * common) * dt + bending
    early, late = (before, before_error + floor), (after, after_error + floor)
    return present, reported, confirmed, wander, floor, early, late


@kernel
def _pick(
    heard: Complex,
    gains: Complex,
    variances: Real,
    slots: Ints,
    first_slot: int,
    scale: float,
    signal_power: float,
    y: Complex,
    a: Complex,
    drift: Real,
) -> None:
    """Copy the data `slots` of a frame into y (received), a (effective gain) and `drift` (the error
    that the gain's variance causes), each [steps]. The inputs are in ADC counts, and the outputs in
    the model's units."""
    for n, slot in enumerate(slots):
        y[n], a[n] = heard[first_slot + slot] * scale, gains[first_slot + slot] * scale
        drift[n] = variances[first_slot + slot] * scale**2 * signal_power
