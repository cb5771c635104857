"""Turns a frame at several antennas into a frame at one, which is all that later stages see.

The combiner is chosen after the frame has arrived, from the channels that its pilots show, so it
suffers no feedback delay. Combiners apply to the weighted antennas of `fc.receiver.antennas`.
"""

import cmath
import math

import numpy as np

from fc.allocation.kernels.combining import best_combiner
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Ints, Real
from testbed.compiled import Record, Table, kernel
from testbed.experiment import Experiment
from testbed.frame import Layout


class Combiner:
    """Combines the antennas of a received frame, so that later stages see a single antenna. The
    `locks` of the result hold each node's combined channel.

    Every result refers to the same table of locks, which the next call overwrites.
    """

    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception) -> None:
        self._layout, self._locks = layout, idle.locks.copy()
        # The lock records are copied without their linear predictors, which are large and which no
        # later stage reads.
        marks = np.full(idle.locks.itemsize // 8, -1, np.int64)
        for name in ("predictor", "scores"):
            marks.view(idle.locks.dtype)["tracker"][name] = 0
        words = (
            table.view(np.int64).reshape(layout.nodes, -1) for table in (idle.locks, self._locks)
        )
        self._copying = (*words, np.flatnonzero(marks))
        self._view = self._locks.view()
        self._view.flags.writeable = False
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self._groups = np.array([(group.start, group.stop) for group in layout.groups])
        # `_readers` [slots] names, for each slot, the node whose antenna weights the slot is
        # combined with.
        self._readers = np.searchsorted(layout.first_slots, np.arange(layout.slots), "right") - 1
        # `combiners` [nodes, antennas] holds the antenna weights. Nodes that share a slot have the
        # same weights.
        count = experiment.fc.antennas
        self.combiners = np.full((layout.nodes, count), count**-0.5, complex)
        self.idle = self.for_snr(idle)  # These calls compile the kernels.
        _read_slots(np.zeros((count, 0), complex), self.combiners, np.ones(count), self._readers)
        self.record(idle)

    def for_snr(self, heard: Reception) -> Reception:
        """Combine the antennas of a received frame, with the weights that give the greatest SNR for
        the gains that the nodes sent.
        """
        each, layout = heard.antennas, self._layout
        assert each
        noises = (self._sensor_noise, each.covariance, heard.noise)
        known = (each.paths, heard.locks, each.weights, self._groups, layout.pilot_lag)
        _choose(*known, *noises, self.combiners)
        # The frame's `interference` is set to 0, because the noise covariance includes it and the
        # antenna weights have already allowed for it.
        return self.through(heard._replace(interference=0.0) if heard.interference else heard)

    def through(self, heard: Reception) -> Reception:
        """Combine the antennas of a received frame with the present weights, `combiners`.

        Only the slots and the channels are combined, and not any subcarriers' cells.
        """
        each, frame = heard.antennas, heard.demodulated
        assert each
        _copy_columns(*self._copying)
        _project(each.paths, each.weights, self.combiners, self._locks)
        if frame is not None:
            slots = np.array([one.slots for one in each.frames])
            slots = _read_slots(slots, self.combiners, each.weights, self._readers)
            frame = frame._replace(slots=slots)
        return heard._replace(demodulated=frame, locks=self._view)

    def record(self, heard: Reception) -> Complex:
        """Give the last frame's channels and antenna weights for the run's log, as
        [2, antennas, nodes].

        The channels are in the paper's units, at the middle of the frame's data.
        """
        each = heard.antennas
        assert each
        weights = (each.weights, each.floor_weights, heard.scale)
        return _record(each.paths, heard.locks, self.combiners, *weights, self._layout.pilot_lag)


@kernel
def at_data(path: Record, lock: Record, pilot_lag: float) -> complex:
    """Give one antenna's channel from a node at the middle of the data, interpolated between the
    pilots of two frames."""
    rate, dt = lock.tracker.phase.rate, lock.tracker.dt
    early = path.before * cmath.rect(pilot_lag / dt, rate * (dt - pilot_lag))
    return early + path.tracker.channel * cmath.rect(1 - pilot_lag / dt, -rate * pilot_lag)


@kernel
def _choose(
    paths: Table,
    locks: Table,
    weights: Real,
    groups: Ints,
    pilot_lag: float,
    sensor_noise: Real,
    covariance: Complex,
    noise: float,
    combiners: Complex,
) -> None:
    """Set `combiners` [nodes, antennas] to the antenna weights of greatest SNR for each group of
    nodes that share a slot. Each row of `groups` is a group's first node and its end.

    The weights are scaled so that the combined noise has the power `noise`. Their length is
    therefore 1 unless the antennas' noises are correlated or raised by interference.
    """
    for first, end in groups:
        sends = False
        for lock in locks[first:end]:
            sends |= lock.sent.known and lock.state >= State.FOLLOWING and lock.sent.gain != 0
        arrivals = np.zeros((len(weights), end - first), np.complex128)
        for node in range(first, end):
            lock = locks[node]
            if lock.sent.known and lock.state >= State.FOLLOWING:
                # If no node of the group sends data, each is given a gain of 1 here, so that the
                # antenna weights still hear them.
                gain = (lock.sent.gain if sends else 1.0) * cmath.rect(1.0, lock.sent.phase)
                for a, weight in enumerate(weights):
                    arrivals[a, node - first] = (
                        at_data(paths[a, node], lock, pilot_lag) * gain * weight
                    )
        combiner = combiners[first]
        best_combiner(arrivals, sensor_noise[first:end], covariance * noise, combiner)
        to_unit_noise(combiner, covariance)
        for node in range(first + 1, end):
            for a in range(len(weights)):
                combiners[node, a] = combiner[a]


@kernel
def to_unit_noise(combiner: Complex, covariance: Complex) -> None:
    """Scale the antenna weights `combiner` [antennas], so that noise of this `covariance` has a
    variance of 1 once it is combined.
    """
    variance = 1e-300
    for a in range(len(combiner)):
        for b in range(len(combiner)):
            variance += (combiner[a].conjugate() * covariance[a, b] * combiner[b]).real
    for a in range(len(combiner)):
        combiner[a] *= 1 / math.sqrt(variance)


@kernel
def _copy_columns(source: Ints, target: Ints, columns: Ints) -> None:
    """Set target[:, columns] to source[:, columns]."""
    for row in range(len(source)):
        for column in columns:
            target[row, column] = source[row, column]


@kernel
def _project(paths: Table, weights: Real, combiners: Complex, locks: Table) -> None:
    """Replace each node's channel in `locks`, and its error, by the channel after the antennas are
    combined with that node's weights.

    The previous frame's pilot is combined with the same weights, so a change of weights rotates no
    channel within a frame. What concerns a node's clock is the same at every antenna, and is kept.
    """
    for node, lock in enumerate(locks):
        tracker = lock.tracker
        if not paths[0, node].followed:
            continue
        tracker.channel = lock.before = lock.pilot = 0j
        tracker.error = lock.before_error = power = fading = 0.0
        for a, weight in enumerate(weights):
            path, factor = paths[a, node], combiners[node, a].conjugate() * weight
            share = factor.real**2 + factor.imag**2
            tracker.channel += factor * path.tracker.channel
            lock.before += factor * path.before
            lock.pilot += factor * path.pilot
            tracker.error += share * path.tracker.error
            lock.before_error += share * path.before_error
            power += share * path.tracker.wander.power
            fading += share * path.tracker.wander.power * path.tracker.wander.fading
        tracker.magnitude.value, tracker.phase.value = cmath.polar(tracker.channel)
        tracker.wander.power, tracker.wander.fading = power, fading / (power + 1e-300)


@kernel
def _read_slots(slots: Complex, combiners: Complex, weights: Real, readers: Ints) -> Complex:
    """Combine `slots` [antennas, slots] into [slots].

    Slot k uses the antenna weights of the node `readers[k]`.
    """
    combined = np.zeros(slots.shape[1], np.complex128)
    for k in range(len(combined)):
        for a, weight in enumerate(weights):
            combined[k] += combiners[readers[k], a].conjugate() * weight * slots[a, k]
    return combined


@kernel
def _record(
    paths: Table,
    locks: Table,
    combiners: Complex,
    weights: Real,
    floor_weights: Real,
    scale: float,
    pilot_lag: float,
) -> Complex:
    """Give the channels and the antenna weights [2, antennas, nodes] for the run's log.

    If an antenna was weighted down for clipping or interference, its logged weights include that.
    """
    both = np.zeros((2, len(weights), len(locks)), np.complex128)
    for node, lock in enumerate(locks):
        tracker = lock.tracker
        steady = cmath.rect(scale, tracker.reference_rate * pilot_lag - tracker.reference)
        for a, weight in enumerate(floor_weights):
            if weight > 0:
                both[1, a, node] = combiners[node, a] * (weights[a] / weight)
            if lock.sent.known and lock.state >= State.FOLLOWING:
                both[0, a, node] = at_data(paths[a, node], lock, pilot_lag) * steady * weight
    return both
