"""Follows the channel from each node to each of several antennas. Such a channel is a path.

A node's lock follows its pilot through that node's own best combiner. The lock therefore holds as
long as any antenna hears the node, and whatever combiner the data is read with.

The antennas' `weights` [antennas] are factors that bring each antenna's noise to the same level.
"""

import cmath
import math

import numpy as np

from fc.allocation.kernels.combining import normalise
from fc.receiver.extrapolation import predict_channel
from fc.receiver.locks import Conditions, State
from fc.receiver.tracker import (
    TRACKER,
    Pilot,
    advance_tracker,
    prepare_trackers,
    start_tracking,
    take_pilot,
)
from testbed.arrays import Complex, Real
from testbed.compiled import Record, Table, kernel, record
from testbed.frame import Layout

# PATH is the record of the channel from one node to one antenna, in that antenna's ADC counts. A
# field that LOCK also has means the same as there.
PATH = record(
    followed=bool,  # whether the tracker has been started since the node last joined
    tracker=TRACKER,
    pilot=complex,
    before=complex,
    before_error=float,
    # `energy` sums the powers of the pilots on this channel, and `pilots` counts them. Their ratio
    # shows whether an antenna is deaf.
    energy=float,
    pilots=int,
)


class Paths:
    """Tracks the channel from each node to each antenna. `table` [antennas, nodes] holds records of
    PATH, which follow the receiver's `locks`."""

    def __init__(self, antennas: int, locks: Table, layout: Layout, gate: float) -> None:
        self.table = np.zeros((antennas, layout.nodes), PATH)
        prepare_trackers(self.table["tracker"], layout)
        self._locks, self._constants = locks, (float(layout.codes), layout.pilot_lag, float(gate))
        # `_combiners` [nodes, antennas] holds the best antenna weights for each node by itself.
        self._combiners = np.zeros((layout.nodes, antennas), complex)
        self._weights = np.ones(antennas)  # the antennas' weights in the last frame

    def advance(self) -> None:
        """Predict the channel from each node to each antenna for the next frame."""
        _advance(self.table, self._locks)

    def combine(self, pilots: Complex, offsets: Real, weights: Real) -> tuple[Complex, Real]:
        """Combine the antennas' `pilots` and timing `offsets` [antennas, nodes], and give each
        node's pilot and timing offset [nodes]."""
        known = (self.table, self._locks, self._combiners, self._weights)
        return _combine(*known, pilots, offsets, weights)

    def measure(self, pilots: Complex, floor: float, now: Conditions) -> None:
        """Update the channel from each node to each antenna with a frame's `pilots`
        [antennas, nodes].

        `floor` is the noise power of the weighted antennas.
        """
        _measure(self.table, self._locks, pilots, self._weights, floor, now, *self._constants)


@kernel
def _advance(paths: Table, locks: Table) -> None:
    for node, lock in enumerate(locks):
        for path in paths[:, node]:
            path.followed &= lock.state >= State.FOLLOWING
            if path.followed:
                path.before, path.before_error = path.tracker.channel, path.tracker.error
                path.tracker.lead = lock.tracker.lead
                advance_tracker(path.tracker)


@kernel
def _combine(
    paths: Table,
    locks: Table,
    combiners: Complex,
    old_weights: Real,
    pilots: Complex,
    offsets: Real,
    weights: Real,
) -> tuple[Complex, Real]:
    """Combine each node's pilots and timing offsets over the antennas, with weights matched to that
    node's predicted channels. Gives the pilots and the timing offsets, each [nodes].

    The weights are rotated to agree in phase with the last frame's, so that the combined pilot
    moves smoothly and keeps the phase that the node's clock gives it.
    """
    combined, timing = np.zeros(len(locks), np.complex128), np.zeros(len(locks))
    new = np.empty(len(weights), np.complex128)
    for node, lock in enumerate(locks):
        followed, old_power, overlap = paths[0, node].followed, 0.0, 0j
        for a, weight in enumerate(weights):
            channel = paths[a, node].tracker.channel if followed else pilots[a, node]
            new[a] = channel * weight
            old_power += (channel.real**2 + channel.imag**2) * old_weights[a] ** 2
            overlap += new[a].conjugate() * combiners[node, a]
        length, turn = normalise(new), 1 + 0j
        if followed and length > 0 and old_power > 0:
            _rescale(lock, length / math.sqrt(old_power))
            turn = cmath.rect(1.0, cmath.phase(overlap))
        total = 1e-300
        for a, weight in enumerate(weights):
            combiners[node, a] = new[a] * turn
            pilot = pilots[a, node] * weight
            combined[node] += combiners[node, a].conjugate() * pilot
            total += pilot.real**2 + pilot.imag**2
            timing[node] += (pilot.real**2 + pilot.imag**2) * offsets[a, node]
        timing[node] /= total
    for a, weight in enumerate(weights):
        old_weights[a] = weight
    return combined, timing


@kernel
def _rescale(lock: Record, factor: float) -> None:
    """Scale a lock's channel by `factor`, so that a change of the antennas' weights is not taken
    for a jump of the channel."""
    tracker, magnitude = lock.tracker, lock.tracker.magnitude
    magnitude.value, magnitude.rate = magnitude.value * factor, magnitude.rate * factor
    tracker.channel *= factor
    tracker.previous *= factor
    tracker.step *= factor
    tracker.wander.power *= factor**2
    lock.before *= factor


@kernel
def _measure(
    paths: Table,
    locks: Table,
    pilots: Complex,
    weights: Real,
    floor: float,
    now: Conditions,
    codes: float,
    pilot_lag: float,
    gate: float,
) -> None:
    # The crosstalk in `now.quiet` is divided among the antennas, because it was measured on all of
    # them together.
    level = now.level if now.corrupted else floor + (now.quiet - floor) / len(weights)
    for node, lock in enumerate(locks):
        sent = lock.sent
        if not (sent.known and lock.state >= State.FOLLOWING):
            continue
        undo_precompensation = cmath.rect(1 / lock.amplitude, -sent.phase - sent.rate * pilot_lag)
        for a, weight in enumerate(weights):
            path, heard = paths[a, node], pilots[a, node]
            noise = max(level, lock.spill) / (codes * (lock.amplitude * (weight or 1.0)) ** 2)
            path.pilot = heard * undo_precompensation
            # The tracker of a dead antenna, whose weight is 0, is started afresh in every frame.
            if path.followed and weight > 0:
                _take(path, noise, gate, not now.corrupted)
            else:
                _start(path, lock, noise)
            if not now.corrupted:
                path.energy += heard.real**2 + heard.imag**2
                path.pilots += 1


@kernel
def _start(path: Record, lock: Record, noise: float) -> None:
    """Start the tracker of one antenna's channel from its first pilot.

    That pilot also stands in for the previous frame's, with a larger error.
    """
    tracker, dt = path.tracker, path.tracker.dt
    start_tracking(
        tracker, path.pilot, noise, lock.sent.start, lock.sent.ratio, lock.rate_deviation
    )
    turned = tracker.wander.white * dt + tracker.phase.rate_variance * dt * dt
    path.before, path.followed = tracker.channel, True
    path.before_error = tracker.error + abs(tracker.channel) ** 2 * turned


@kernel
def _take(path: Record, noise: float, gate: float, clean: bool) -> None:
    """Update the tracker of one antenna's channel with its pilot.

    A pilot that has vanished is accepted too, since one antenna may lose a node that stays locked
    through the others.
    """
    tracker = path.tracker
    if take_pilot(tracker, path.pilot, noise, gate, clean) == Pilot.MISSING and clean:
        # The magnitude's variance is made huge, so that the tracker forgets the old magnitude and
        # accepts the faded pilot.
        tracker.magnitude.variance += 100 * tracker.magnitude.value**2
        take_pilot(tracker, path.pilot, noise, gate, False)


@kernel
def predict_paths(paths: Table, locks: Table, weights: Real, ahead: float) -> tuple[Complex, Real]:
    """Predict the weighted channels [antennas, nodes], `ahead` seconds after the last pilots.

    They are in ADC counts, without the steady rotation that a node's frequency error causes, and
    zero for a node that is not tracked. Also gives the variances of their errors.
    """
    channels = np.zeros(paths.shape, np.complex128)
    variances = np.zeros(paths.shape)
    for node, lock in enumerate(locks):
        turning = lock.tracker.reference + lock.tracker.reference_rate * ahead
        for a, weight in enumerate(weights):
            if paths[a, node].followed and lock.state >= State.FOLLOWING:
                magnitude, phase, _, variance = predict_channel(paths[a, node].tracker, ahead)
                channels[a, node] = cmath.rect(magnitude * weight, phase - turning)
                variances[a, node] = variance * weight**2
    return channels, variances
