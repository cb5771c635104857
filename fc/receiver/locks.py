"""Each node as the receiver sees it, and the rules by which it gains and loses its lock.

SEARCHING --burst--> FOUND --first pilot--> FOLLOWING --clear pilots--> LOCKED
    ^                  ^-----corrupted frame----'                         |
    '------------------------ any verdict from TOO_WEAK on ---------------'
"""

import cmath
import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fc.receiver.bursts import Fix
from fc.receiver.demodulator import Demodulated
from fc.receiver.tracker import (
    TRACKER,
    Pilot,
    advance_tracker,
    crystal_ratio,
    prepare_trackers,
    sample_ratio,
    start_tracking,
    take_pilot,
    take_timing,
)
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.compiled import Record, Table, kernel, record
from testbed.frame import Layout


class State(IntEnum):
    """How far a node has come in joining."""

    SEARCHING = 0  # The node has not been heard yet, and is told to send joining bursts.
    FOUND = 1  # A burst gave the node's timing and frequency, and it is told to send frames.
    FOLLOWING = 2  # The tracker follows the node's pilots.
    LOCKED = 3  # The node's pilots stand clear of the noise, so its data counts.


class Verdict(IntEnum):
    """What a frame's pilot means for a node's lock.

    The verdicts that are listed in REASONS end the lock.
    """

    FINE = 0
    NOW_LOCKED = 1
    JUMPED = 2
    TOO_WEAK = 3
    IGNORED = 4
    MISPLACED = 5
    SLIPPED = 6
    VANISHED = 7
    OUT_OF_STEP = 8
    TOO_FAST = 9


REASONS = {
    Verdict.TOO_WEAK: "its pilots are too weak to follow",
    Verdict.IGNORED: "it ignored the commands",
    Verdict.MISPLACED: "its pilots are not where they belong",
    Verdict.SLIPPED: "its timing slipped",
    Verdict.VANISHED: "its pilots vanished",
    Verdict.OUT_OF_STEP: "its pilots are out of step",
    Verdict.TOO_FAST: "its phase moves too fast to follow",
}

# A node's lock ends after this many seconds with no clear pilot. That is longer than a fade, or
# than a command's round trip.
_FAINT_FOR = 0.5
# A node counts as heard clearly if its channel has `_CLEAR` times the power of its estimate's
# error. The phase is then good to 0.25 rad.
_CLEAR = 9.0
# For a lock, the mean power of a node's pilots must be this many times the noise's. Noise alone
# gives 1 +- 0.5.
_CONTRAST = 1.7
# Crosstalk cannot lower a pilot to this share of its predicted power, so a weaker pilot counts as
# vanished.
_DIP = 0.04
# In a corrupted frame, a node whose pilot has under this share of its predicted power may have
# slipped in time, and spilt the rest onto the other nodes' codes.
_STRAYED = 0.75
_STRONG = 16.0  # the pilot SNR above which noise alone does not halve a pilot
_TIMED = 4.0  # the least SNR at which a pilot's timing is used; weaker ones give wild outliers
# A node whose channel jumps more often than this in about ten frames loses its lock, since its
# predictions are worthless.
_MOST_JUMPS = 3.0
_STRIKES = 4  # A joining node is dropped after this many corrupted frames in a row.
# A locked node is dropped after this many corrupted frames in a row that lack its pilot.
_ABSENCES = 2
# The standard deviation of a node's frequency in rad/s, for a node whose burst a replay did not
# hear.
_UNKNOWN_DEVIATION = 100.0

# SENT is the record of what a node sends in one frame. The Ledger fills it in from a command or
# from the node's report.
SENT = record(
    known=bool,  # The node sends in this frame, and the other fields are valid.
    start=float,  # the node's sample at which the frame starts
    ratio=float,  # the node's sample rate over the fusion center's
    phase=float,  # the pre-compensation's phase in rad, at the middle of the data
    rate=float,  # the rate of the pre-compensation's phase, in rad/s
    gain=complex,
    basis=int,  # the frame whose pilots the command was computed from
    confirmed=bool,  # The node reported this frame, or its routine reports are on time.
    reported=bool,  # The node reported this very frame.
)
# FIX is the record of a node's timing and frequency from its burst. See `bursts.Fix`.
FIX = record(epoch=int, sample=float, at=float, ratio=float, carrier=float)
# LOCK is the record of all that the receiver knows of one node.
LOCK = record(
    state=int,
    ever_locked=bool,
    amplitude=float,  # the amplitude that the node sends its pilots with, in the paper's units
    fix=FIX,
    rate_deviation=float,  # rad/s: the standard deviation of the frequency from the node's burst
    tracker=TRACKER,
    told=SENT,  # what the node was commanded to put in the current frame
    sent=SENT,  # what the node did put in the current frame, as far as is known
    pilot=complex,  # the channel as the current frame's pilot measured it
    before=complex,  # the node's channel as it was at the previous frame's pilots
    before_error=float,  # the variance of the error in the previous frame's channel
    queued=int,  # the number of commands to the node that are in force or still to come
    confirmed_until=int,  # the frame by which the node's next report is due
    stale_until=int,  # the last frame that may hold what the node had queued when it lost its lock
    contrast=float,  # a running mean of the SNR of the node's pilots
    jumps=float,  # a count of the recent jumps of the node's channel, which decays in each frame
    dipped=bool,  # The node's last pilot was far lower than predicted.
    spill=float,  # the power in a slot that another node's timing slip may have put on every code
    sensor_down=bool,  # The node says that it has no readings to send.
    strikes=int,  # the number of corrupted frames in a row that may be this node's fault
    faint=int,  # the number of frames since the node's pilot last stood clear of the noise
)
_RULES = record(
    codes=float,  # the number of pilot codes, and so of pilot slots
    pilot_lag=float,  # seconds from the data to the pilots
    timing_variance=float,  # a timing offset's variance in samples^2, at a pilot SNR of 1
    gate=float,  # the key receiver.gate, which scales the thresholds for jumps and slips
)


class Conditions(NamedTuple):
    """The noise, interference and pilot power that the receiver measured in one frame.

    Powers are those of one slot, in counts^2.
    """

    quiet: float  # the power of the noise, plus the crosstalk between correctly timed pilots
    level: float  # the power of all that disturbs the pilots, any corruption included
    pilots: float  # the power of all the pilots together
    corrupted: bool  # Something other than the nodes' frames was on the air.
    # `explained` says whether the cause of the corruption is known, which is interference or a node
    # that has lost its lock.
    explained: bool


class Locks:
    """The lock state of every node.

    `table` [nodes] holds a LOCK record for each, and the other arrays are views of its fields.
    """

    def __init__(
        self, layout: Layout, power_limits: list[float], timing_variance: float, gate: float
    ) -> None:
        self.table = table = np.zeros(layout.nodes, LOCK)
        table["amplitude"] = [layout.pilot_amplitude(limit) for limit in power_limits]
        table["stale_until"], table["rate_deviation"] = -1, _UNKNOWN_DEVIATION
        prepare_trackers(table["tracker"], layout)
        self.states, self.sending = table["state"], table["sent"]["known"]
        self.stale_until = table["stale_until"]
        self._layout, self._verdicts = layout, np.zeros(layout.nodes, np.int64)
        self._rules = np.array([(layout.codes, layout.pilot_lag, timing_variance, gate)], _RULES)
        # `_pilots_last` is the duration of a frame's pilots in seconds.
        self._pilots_last = layout.codes * layout.air.slot / layout.air.sample_rate
        _timing(table, 0)  # This compiles the kernel.

    @property
    def locked(self) -> Flags:
        """[nodes]: whether each node is locked."""
        return self.states == State.LOCKED.value

    def held(self, node: int) -> bool:
        """Whether the node's burst has been found, so that it is sending frames or is about to."""
        return bool(self.states.item(node) != State.SEARCHING)

    def timing(self, node: int, frame: int) -> Fix:
        """Give a locked node's timing in `frame`: which of its samples arrives at the frame's
        start, and its sample rate over the receiver's."""
        start, ratio, _ = _timing(self.table, node)
        return Fix(node, -1, start, frame * self._layout.length, ratio, 0.0, 0.0)

    def crystal_ratio(self, node: int) -> float:
        """Give a tracked node's clock frequency over the fusion center's, as its carrier shows
        it."""
        return _timing(self.table, node)[2]

    def found(self, fix: Fix) -> None:
        """Start a node's lock from the timing and frequency that its joining burst gave."""
        lock = self.table[fix.node]
        lock["fix"] = fix.epoch, fix.sample, fix.at, fix.ratio, fix.carrier
        lock["rate_deviation"] = math.tau * fix.deviation * self._layout.air.sample_rate
        lock["state"] = State.FOUND

    def drop(self, node: int) -> None:
        """End a node's lock, so that it is told to send bursts again."""
        lock = self.table[node]
        lock["state"], lock["rate_deviation"] = State.SEARCHING, _UNKNOWN_DEVIATION
        lock["told"]["known"] = lock["sent"]["known"] = False
        for name in ("strikes", "faint", "confirmed_until", "jumps", "queued"):
            lock[name] = 0

    def advance(self) -> None:
        """Predict each tracked node's channel and timing for the next frame."""
        _advance(self.table)

    def powers(self, frame: Demodulated, number: int, noise: float) -> tuple[float, float, float]:
        """Give three powers in a slot of frame `number`, in counts^2: that of all pilots together,
        that of their crosstalk, and a bound on what dropped nodes may still be sending from their
        queues."""
        return _powers(self.table, frame.pilots, number, self._pilots_last, noise)

    def measure(self, frame: Demodulated, now: Conditions) -> list[tuple[int, Verdict]]:
        """Update each node's lock with a frame's pilots. Gives (node, verdict) for each node whose
        verdict is not FINE."""
        verdicts = self._verdicts
        if not _measure_all(
            self.table, self._rules, frame.pilots, frame.timing_offsets, now, verdicts
        ):
            return []
        return [(node, Verdict(verdicts[node])) for node in np.flatnonzero(verdicts).tolist()]


@kernel
def _timing(locks: Table, node: int) -> tuple[float, float, float]:
    tracker = locks[node].tracker
    return tracker.timing.value, sample_ratio(tracker), crystal_ratio(tracker)


@kernel
def _advance(locks: Table) -> None:
    for lock in locks:
        if lock.state >= State.FOLLOWING:
            lock.before, lock.before_error = lock.tracker.channel, lock.tracker.error
            advance_tracker(lock.tracker)


@kernel
def _measure_all(
    locks: Table, rules: Table, pilots: Complex, offsets: Real, now: Conditions, verdicts: Ints
) -> int:
    """Update every lock with a frame's pilots. Fills in `verdicts` [nodes], and counts those that
    are not FINE."""
    count = 0
    _bound_spill(locks, pilots, now)
    for node, lock in enumerate(locks):
        verdict, was_locked = Verdict.FINE, lock.state == State.LOCKED
        if lock.state != State.SEARCHING:
            verdict = _measure(lock, rules[0], pilots[node], offsets[node], now)
        if verdict == Verdict.FINE and lock.state == State.LOCKED and not was_locked:
            verdict = Verdict.NOW_LOCKED
        verdicts[node] = verdict.value
        count += verdict != Verdict.FINE
    return count


@kernel
def _measure(
    lock: Record, rules: Record, pilot: complex, timing_offset: float, now: Conditions
) -> Verdict:
    """Update one node's tracker and lock state with its pilot and timing offset in a frame, and
    give the Verdict on its lock.
    """
    sent, tracker = lock.sent, lock.tracker
    lock.faint += 1
    if lock.faint * tracker.dt > _FAINT_FOR:
        return Verdict.TOO_WEAK if sent.known else Verdict.IGNORED
    if not sent.known:
        return Verdict.FINE
    lock.pilot = pilot * cmath.rect(1 / lock.amplitude, -sent.phase - sent.rate * rules.pilot_lag)
    # `per_level` turns the noise power in a slot into the variance of the channel's measurement.
    per_level = 1 / (rules.codes * lock.amplitude**2)
    if now.corrupted and lock.state != State.LOCKED:
        lock.state = State.FOUND.value
        lock.strikes += not now.explained
        return Verdict.MISPLACED if lock.strikes >= _STRIKES else Verdict.FINE

    verdict = Verdict.FINE
    if lock.state == State.FOUND:
        _follow(lock, now.level * per_level)
    else:
        verdict = _judge(lock, rules, now, per_level)
    snr = abs(pilot) ** 2 * rules.codes / now.quiet
    # The mean SNR of the pilots themselves must also be high for a lock, because a tracker can
    # follow pure noise and still report a small error.
    lock.contrast += 0.05 * (min(snr, 20.0) - lock.contrast)
    if (
        tracker.magnitude.value**2 > _CLEAR * 2 * tracker.magnitude.variance
        and lock.contrast > _CONTRAST
    ):
        lock.faint = 0
        if not now.corrupted:
            lock.state, lock.ever_locked = State.LOCKED.value, True
    if verdict == Verdict.FINE and not now.corrupted and snr > _TIMED:
        # Slot edges fall on whole samples, which adds noise to the measured timing. The other
        # nodes' edges add more, the weaker this node's pilot is beside theirs.
        edges = 0.5 * (1 + now.pilots / (abs(pilot) ** 2 * rules.codes))
        noise = rules.timing_variance * rules.codes / snr + edges
        if not take_timing(tracker, sent.start - timing_offset * sent.ratio, noise, rules.gate):
            return Verdict.SLIPPED
    return verdict


@kernel
def _bound_spill(locks: Table, pilots: Complex, now: Conditions) -> None:
    """Bound the interference on each node's pilot from another node's timing slip. Each lock's
    `spill` is set to the most power that another node's pilot has just lost.

    The pilots of a node that slips land on all the codes. `now.level` measures them on only two
    spare codes, which now and then get a small share, and a weaker node would then be blamed too.
    """
    for lock in locks:
        lock.spill = 0.0
    if not now.corrupted or now.explained:
        return
    for node, lock in enumerate(locks):
        expected, heard = abs(lock.tracker.channel * lock.amplitude) ** 2, abs(pilots[node]) ** 2
        if lock.state == State.LOCKED and lock.sent.known and heard < _STRAYED * expected:
            for other in range(len(locks)):
                if other != node:
                    locks[other].spill = max(locks[other].spill, expected - heard)


@kernel
def _follow(lock: Record, noise: float) -> None:
    """Start the tracker on the node's first pilot."""
    tracker, sent, dt = lock.tracker, lock.sent, lock.tracker.dt
    start_tracking(tracker, lock.pilot, noise, sent.start, sent.ratio, lock.rate_deviation)
    # There is no pilot from before this frame's data, so the first pilot stands in for it, with a
    # larger error.
    turned = tracker.wander.white * dt + tracker.phase.rate_variance * dt * dt
    lock.before = tracker.channel
    lock.before_error = tracker.error + abs(tracker.channel) ** 2 * turned
    lock.state, lock.contrast = State.FOLLOWING.value, _CONTRAST


@kernel
def _judge(lock: Record, rules: Record, now: Conditions, per_level: float) -> Verdict:
    """Give a node's pilot to its tracker, and turn the tracker's answer into a Verdict on the
    lock."""
    predicted = lock.tracker.channel
    expected, noise = abs(predicted) ** 2, max(now.level, lock.spill) * per_level
    result = take_pilot(lock.tracker, lock.pilot, noise, rules.gate, not now.corrupted)
    dipped, lock.dipped = lock.dipped, result == Pilot.MISSING
    if result == Pilot.MISSING:
        # A single weak pilot is put down to chance, because a strong neighbour's phase noise spills
        # onto this node's code and can cancel part of one pilot.
        chance = not (dipped or now.corrupted) and abs(lock.pilot) ** 2 > _DIP * expected
        return Verdict.FINE if chance else Verdict.VANISHED
    # A node also loses its lock if its pilot stays absent over several corrupted frames. That
    # catches a weak node's slip, which a strong node's slip may hide in one frame.
    absent = (lock.pilot * predicted.conjugate()).real < expected / 2
    suspect = now.corrupted and not now.explained and expected > _STRONG * now.quiet * per_level
    lock.strikes = lock.strikes + 1 if suspect and absent else 0
    jumped = result == Pilot.JUMPED
    lock.jumps = lock.jumps * 0.9 + jumped
    if (jumped and suspect) or lock.strikes >= _ABSENCES:
        return Verdict.OUT_OF_STEP
    if lock.jumps > _MOST_JUMPS:
        return Verdict.TOO_FAST
    return Verdict.JUMPED if jumped else Verdict.FINE


@kernel
def _powers(
    locks: Table, pilots: Complex, frame: int, seconds: float, noise: float
) -> tuple[float, float, float]:
    """Give the power of all pilots, of their crosstalk, and of dropped nodes' stale samples, in
    counts^2 a slot. The pilots last `seconds`."""
    total = crosstalk = stale = 0.0
    for node, lock in enumerate(locks):
        tracker = lock.tracker
        if lock.stale_until >= frame:
            stale += tracker.wander.power * lock.amplitude**2 + noise
        if lock.sent.known:
            # The crosstalk is computed from how fast each pilot's phase and magnitude move while it
            # is sent, since that movement spreads the pilot over the other codes.
            turning, moving = 1e3 + (2 * lock.rate_deviation) ** 2, 0.0
            if lock.state >= State.FOLLOWING:
                turning = (tracker.phase.rate + lock.sent.rate) ** 2 + tracker.phase.rate_variance
                moving = tracker.magnitude.rate**2 + 2 * tracker.magnitude.rate_variance
            power = abs(pilots[node]) ** 2
            total += power
            crosstalk += power * seconds * (tracker.wander.white / 6 + turning * seconds / 12)
            crosstalk += moving * (lock.amplitude * seconds) ** 2 / 12
    return total, crosstalk, stale
