"""Predicts each node's channel for the time when a command takes effect, and makes the command."""

import cmath
import math

import numpy as np

from fc.receiver.extrapolation import predict_channel
from fc.receiver.ledger import COMMAND
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from fc.receiver.scores import LEARNT, PHASE, STRAIGHT
from fc.receiver.tracker import sample_ratio
from testbed.arrays import Complex, Flags, Real
from testbed.compiled import Table, kernel
from testbed.frame import Layout

# The share of a node's signal that survives its phase errors (1 for no error) is taken to be at
# least `_LEAST_OVERLAP`. Below that, the phase is as good as random.
_LEAST_OVERLAP = 0.02
_FIT_STEPS = 12  # the number of iterations of the fit of the nodes' phase errors
# A node's channel is predicted at full accuracy once the node has sent this many pilots in its
# present lock.
_SETTLED = 8
# A channel's fading counts as learnt once straight-line extrapolation has `_LEARNT` times the phase
# error of the learnt linear predictor.
_LEARNT = 1.5


class History:
    """A ring buffer of the latest frames' predicted channel magnitudes, and of what arrived.

    Arrivals are for a gain of 1 and include the phase pre-compensation, so after a perfect
    prediction they equal the predicted magnitude. Both are zero for a node that had no lock.
    """

    def __init__(self, nodes: int, frames: int) -> None:
        self.count = 0  # the number of frames that have been added since the ring was last emptied
        self._predicted = np.zeros((frames, nodes))
        self._arrived = np.zeros((frames, nodes), complex)

    def add(self, predicted: Real, arrived: Complex) -> None:
        row = self.count % len(self._predicted)
        self._predicted[row], self._arrived[row] = predicted, arrived
        self.count += 1

    def rows(self) -> tuple[Real, Complex]:
        """The predicted magnitudes and the arrivals, each [frames, nodes] with the oldest first."""
        size = len(self._predicted)
        order = np.arange(max(0, self.count - size), self.count) % size
        return self._predicted.take(order, 0), self._arrived.take(order, 0)


def phase_errors(arrived: Complex) -> Real:
    """Estimate the variance of each node's own phase error, as [nodes] in rad^2, from the complex
    arrivals [frames, nodes].

    An error that all nodes share, such as the wander of the fusion center's clock, does no harm and
    is left out. A Gaussian error of variance v leaves the share exp(-v / 2) of the mean arrival.
    The mean product of two nodes' arrivals shows the product of their two shares, whatever error
    they have in common. With three nodes or more, those products determine each node's share.
    """
    i, q = np.ascontiguousarray(arrived.real), np.ascontiguousarray(arrived.imag)
    magnitudes = np.sqrt(i * i + q * q)
    ones = np.ones(len(magnitudes))
    return _fit(ones @ i, ones @ magnitudes, i.T @ i + q.T @ q, magnitudes.T @ magnitudes)


@kernel
def _fit(along: Real, magnitudes: Real, products: Real, magnitude_products: Real) -> Real:
    """Give each node's phase variance in rad^2, fitted to sums over the frames.

    `along` and `magnitudes` [nodes] sum the arrivals' real parts and magnitudes. `products` and
    `magnitude_products` [nodes, nodes] sum the same for each pair's product.
    """
    count = len(along)
    alone, pairs = np.empty(count), np.empty((count, count))
    for a in range(count):
        alone[a] = _share(along[a], magnitudes[a])
        for b in range(count):
            pairs[a, b] = _share(products[a, b], magnitude_products[a, b])
    kept = alone.copy()
    for _ in range(_FIT_STEPS):
        last = kept.copy()
        for a in range(count):
            top = bottom = 0.0
            for b in range(count):
                if b != a and magnitude_products[a, b] > 0:
                    top, bottom = top + pairs[a, b] * last[b], bottom + last[b] ** 2
            if bottom:
                kept[a] = max(math.sqrt(last[a] * _share(top, bottom)), alone[a])
    for a in range(count):
        kept[a] = 0.0 - 2 * math.log(kept[a])
    return kept


@kernel
def _share(top: float, bottom: float) -> float:
    """Give top / bottom, the share of an arrival that survives its phase errors, limited to at most
    1. It is 1 where nothing is known."""
    return min(max(top / bottom, _LEAST_OVERLAP), 1.0) if bottom > 0 else 1.0


class Forecast:
    """Predicts the channels, and makes the commands. Arrays are [nodes], in the paper's units."""

    def __init__(self, layout: Layout, idle: Reception) -> None:
        self._layout, count = layout, layout.nodes
        # `channel` [nodes] holds the predicted channels, with 0 for a node that cannot send.
        self.channel: Complex = np.zeros(count, complex)
        self.error: Real = np.zeros(count)  # the variance of the channel's last estimate
        self.usable: Flags = np.zeros(count, bool)  # the nodes that are locked and can send
        # `settled` [nodes] holds the predicted channel magnitudes in ADC counts, with 0 for a node
        # that has no lock or has only just locked.
        self.settled: Real = np.zeros(count)
        # `_phases` has three columns: each channel's tracked phase, that phase without the steady
        # rotation of the node's frequency error (as policies see it), and its rate in rad/s.
        self._phases: Real = np.zeros((count, 3))
        self._commands = np.zeros(count, COMMAND)
        # `_learnt` marks the nodes whose fading the linear predictor has learnt.
        self._learnt: Flags = np.zeros(count, bool)
        # Each method is called once now, so that no kernel is compiled while a radio streams.
        self.predict(idle, np.zeros(count, bool), 0.0)
        self.commands(idle, self.channel, 0)
        self.outcome(idle, self.settled)
        self.channels(idle, 0)
        self.has_improved(idle)

    def predict(self, heard: Reception, away: Flags, ahead: float) -> int:
        """Predict each node's channel `ahead` seconds past the last pilots. Gives the number of
        nodes that can send."""
        # `settled` is a new array each time, because callers keep the previous one.
        self.settled = np.empty(len(away))
        arrays = (self._phases, self.settled, self.channel, self.error, self.usable)
        return _predict(heard.locks, away, ahead, heard.scale, *arrays)

    def channels(self, heard: Reception, frame: int) -> Complex:
        """Give the nodes' predicted channels [nodes] in a coming `frame`, or the latest channels if
        `frame` has been received.

        They are in the paper's units, and zero for a node that has no lock or has only just locked.
        """
        return _channels(
            heard.locks, max(self._layout.delay(frame - heard.frame), 0.0), heard.scale
        )

    def look_through(self, heard: Reception, channels: Complex) -> None:
        """Replace the predicted channels by `channels` [nodes], which are the channels after the
        antennas are combined.

        They are in ADC counts, without the steady rotation that each node's frequency error causes.
        """
        _replace(channels, heard.scale, self._phases, self.settled, self.channel, self.usable)

    def commands(self, heard: Reception, gains: Complex, frame: int) -> Table:
        """Give the COMMAND record [nodes] that makes each node send with its gain in `frame`.

        The next call overwrites the records.
        """
        turns = (self._phases, self._layout.pilot_phases)
        _command(heard.locks, *turns, gains, heard.frame, frame, self._commands)
        return self._commands

    def has_improved(self, heard: Reception) -> bool:
        """Whether the linear predictor has learnt some node's fading since the last call.

        If so, the errors of the earlier predictions overstate those that are to come.
        """
        return _newly_learnt(heard.locks, self._learnt)

    def outcome(self, heard: Reception, settled: Real) -> tuple[Real, Complex, bool]:
        """Give the channel magnitudes that were predicted for a frame, and what then arrived for a
        gain of 1, each [nodes].

        Both are zero for a node that had only just locked. The third result is False if they are
        zero for every node.
        """
        layout = self._layout
        return _outcome(heard.locks, settled, layout.pilot_phases, layout.pilot_lag, heard.scale)


@kernel
def _predict(
    locks: Table,
    away: Flags,
    ahead: float,
    scale: float,
    phases: Real,
    settled: Real,
    channel: Complex,
    error: Real,
    usable: Flags,
) -> int:
    count = 0
    for i, lock in enumerate(locks):
        tracker, locked = lock.tracker, lock.state == State.LOCKED
        magnitude, phase, rate, _ = predict_channel(tracker, ahead)
        steady = phase - tracker.reference - tracker.reference_rate * ahead
        following = lock.state >= State.FOLLOWING
        phases[i] = (phase, steady, rate) if following else (0.0, 0.0, 0.0)
        settled[i] = magnitude if locked and tracker.pilots >= _SETTLED else 0.0
        usable[i] = locked and not away[i]
        channel[i] = cmath.rect(magnitude * scale, steady) if usable[i] else 0j
        error[i] = tracker.error * scale**2 if usable[i] else 0.0
        count += usable[i]
    return count


@kernel
def _channels(locks: Table, ahead: float, scale: float) -> Complex:
    channels = np.zeros(len(locks), np.complex128)
    for i, lock in enumerate(locks):
        tracker = lock.tracker
        if lock.state == State.LOCKED and tracker.pilots >= _SETTLED:
            magnitude, phase, _, _ = predict_channel(tracker, ahead)
            steady = phase - tracker.reference - tracker.reference_rate * ahead
            channels[i] = cmath.rect(magnitude * scale, steady)
    return channels


@kernel
def _replace(
    channels: Complex, scale: float, phases: Real, settled: Real, channel: Complex, usable: Flags
) -> None:
    for i, new in enumerate(channels):
        if new:
            phases[i, 0] += cmath.phase(new) - phases[i, 1]
            phases[i, 1] = cmath.phase(new)
            settled[i] = abs(new) if settled[i] else 0.0
            channel[i] = new * scale if usable[i] else 0j


@kernel
def _command(
    locks: Table,
    phases: Real,
    pilot_phases: Real,
    gains: Complex,
    basis: int,
    frame: int,
    commands: Table,
) -> None:
    for i, lock in enumerate(locks):
        command, fix, tracker = commands[i], lock.fix, lock.tracker
        command.frame = -1 if lock.state == State.SEARCHING else frame
        command.epoch, command.basis, command.carrier = fix.epoch, basis, fix.carrier
        if lock.state >= State.FOLLOWING:
            command.ratio, command.rate = sample_ratio(tracker), -phases[i, 2]
            command.start = tracker.timing.value + (frame - basis) * tracker.length * command.ratio
        else:
            command.ratio, command.rate = fix.ratio, 0.0
            command.start = fix.sample + (frame * tracker.length - fix.at) * fix.ratio
        # The channel's phase is taken out of the commanded gain, because the node's phase
        # pre-compensation already cancels it and the node applies both.
        command.phase = pilot_phases[i] - phases[i, 0]
        command.gain = gains[i] * cmath.rect(1.0, phases[i, 1] - pilot_phases[i])


@kernel
def _newly_learnt(locks: Table, learnt: Flags) -> bool:
    """Mark in `learnt` [nodes] the nodes whose linear predictor clearly beats straight-line
    extrapolation of the phase.

    Gives whether any node is newly marked.
    """
    is_new = False
    for i, lock in enumerate(locks):
        missed = lock.tracker.scores.missed
        if missed[STRAIGHT, PHASE] < missed[LEARNT, PHASE]:
            learnt[i] = False
        elif lock.tracker.scores.use_learnt[PHASE] and not learnt[i]:
            learnt[i] = missed[STRAIGHT, PHASE] > _LEARNT * missed[LEARNT, PHASE]
            is_new |= learnt[i]
    return is_new


@kernel
def _outcome(
    locks: Table, settled: Real, pilot_phases: Real, pilot_lag: float, scale: float
) -> tuple[Real, Complex, bool]:
    predicted, arrived, some = np.zeros(len(locks)), np.zeros(len(locks), np.complex128), False
    for i, lock in enumerate(locks):
        if settled[i] and lock.state == State.LOCKED and lock.sent.known:
            turn = lock.sent.phase + lock.sent.rate * pilot_lag - pilot_phases[i]
            predicted[i], some = settled[i] * scale, True
            arrived[i] = lock.tracker.channel * cmath.rect(scale, turn)
    return predicted, arrived, some
