"""One node as the receiver sees it, and the rules by which it gains and loses its lock.

SEARCHING --burst--> FOUND --first pilot--> FOLLOWING --clear pilots--> LOCKED
    ^                  ^------spoilt frame------'                         |
    '------------------------ any verdict from TOO_WEAK on ---------------'
"""

import cmath
from enum import IntEnum
from typing import NamedTuple

from fc.receiver.tracker import TRACKER, Pilot, start_tracking, take_pilot, take_timing
from testbed.arrays import Complex, Ints, Real
from testbed.compiled import Record, Table, kernel, record


class State(IntEnum):
    SEARCHING = 0  # it is told to send bursts
    FOUND = 1  # its burst gave its timing and frequency, and it is told to send frames
    FOLLOWING = 2  # the tracker has its pilots
    LOCKED = 3  # they stand clear of the noise, so its data counts


class Verdict(IntEnum):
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

_FAINT_FOR = 0.5  # s without a clear pilot that end a lock: longer than a fade, or a round trip
_CLEAR = 9.0  # a channel's power over its estimate's error: its phase is then good to 0.25 rad
_CONTRAST = 1.7  # the pilots' mean power over the noise's; noise alone keeps within 1 +- 0.5
_DIP = 0.04  # of the predicted power: crosstalk does not cancel a pilot this far
_STRONG = 16.0  # over a pilot's noise: chance does not halve a pilot this strong
_TIMED = 4.0  # over a pilot's noise: weaker ones give a lateness with wild outliers
_MOST_JUMPS = 3.0  # in about ten frames: with more, the predictions are worthless
_STRIKES = 4  # spoilt frames in a row that are held against a node that is joining
_ABSENCES = 2  # and against a locked one whose pilot is not as predicted

# What a node is told to put in a frame, or has reported
SENT = record(
    known=bool,
    start=float,  # the node's sample at which the frame starts
    ratio=float,
    phase=float,  # of the steering, at the middle of the data
    rate=float,
    gain=complex,
    basis=int,  # the frame whose pilots steered it
    vouched=bool,  # reported; or commanded, with the node's reports coming in as they should
    reported=bool,
)
FIX = record(epoch=int, sample=float, at=float, ratio=float, carrier=float)  # as in bursts.Fix
LOCK = record(
    state=int,
    ever_locked=bool,
    amplitude=float,  # of its pilots, in the paper's units
    fix=FIX,
    rate_spread=float,  # rad/s: the deviation of the frequency that its burst gave
    tracker=TRACKER,
    told=SENT,  # for the current frame
    sent=SENT,
    pilot=complex,  # the current frame's measurement of the channel
    before=complex,  # the channel at the last frame's pilots, and its variance
    before_error=float,
    queued=int,  # commands
    vouched_until=int,  # frame
    doubt_until=int,  # the last frame that its stray signal may be in
    contrast=float,  # running measures of the pilots' strength and jumps
    jumps=float,
    dipped=bool,  # its last pilot was low
    strikes=int,
    faint=int,  # frames since its last clear pilot
)
RULES = record(
    codes=float,
    pilot_lag=float,  # s from the data to the pilots
    lateness_variance=float,  # for a pilot as strong as the noise
    gate=float,
    patient=bool,  # one low pilot in a clean frame does not end a lock
)


class Conditions(NamedTuple):
    """A frame as a whole. Powers are those of one slot, in counts^2."""

    quiet: float  # noise, and the crosstalk of nodes that are in step
    level: float  # what the pilots really had to be heard against
    spoilt: bool  # something else was on the air
    explained: bool  # by interference, or by a node that has been dropped


@kernel
def measure(
    locks: Table, rules: Table, pilots: Complex, lateness: Real, now: Conditions, verdicts: Ints
) -> int:
    """Take the frame's pilots. Fills in a Verdict for each node, and counts those not FINE."""
    count = 0
    for node, lock in enumerate(locks):
        verdict, was_locked = Verdict.FINE, lock.state == State.LOCKED
        if lock.state != State.SEARCHING:
            verdict = _measure(lock, rules[0], pilots[node], lateness[node], now)
        if verdict == Verdict.FINE and lock.state == State.LOCKED and not was_locked:
            verdict = Verdict.NOW_LOCKED
        verdicts[node] = verdict.value
        count += verdict != Verdict.FINE
    return count


@kernel
def _measure(
    lock: Record, rules: Record, pilot: complex, lateness: float, now: Conditions
) -> Verdict:
    sent, tracker = lock.sent, lock.tracker
    lock.faint += 1
    if lock.faint * tracker.dt > _FAINT_FOR:
        return Verdict.TOO_WEAK if sent.known else Verdict.IGNORED
    if not sent.known:
        return Verdict.FINE
    lock.pilot = pilot * cmath.rect(1 / lock.amplitude, -sent.phase - sent.rate * rules.pilot_lag)
    per_level = 1 / (rules.codes * lock.amplitude**2)  # from a slot's noise to the channel's
    if now.spoilt and lock.state != State.LOCKED:
        lock.state = State.FOUND.value
        lock.strikes += not now.explained
        return Verdict.MISPLACED if lock.strikes >= _STRIKES else Verdict.FINE

    verdict = Verdict.FINE
    if lock.state == State.FOUND:
        _follow(lock, now.level * per_level)
    else:
        verdict = _judge(lock, rules, now, per_level)
    snr = abs(pilot) ** 2 * rules.codes / now.quiet
    # A tracker can be led along by noise, so the pilots themselves must stand out as well.
    lock.contrast += 0.05 * (min(snr, 20.0) - lock.contrast)
    if tracker.size.value**2 > _CLEAR * 2 * tracker.size.variance and lock.contrast > _CONTRAST:
        lock.faint = 0
        if not now.spoilt:
            lock.state, lock.ever_locked = State.LOCKED.value, True
    if verdict == Verdict.FINE and not now.spoilt and snr > _TIMED:
        noise = rules.lateness_variance * rules.codes / snr + 0.5  # edges fall on whole samples
        if not take_timing(tracker, sent.start - lateness * sent.ratio, noise, rules.gate):
            return Verdict.SLIPPED
    return verdict


@kernel
def _follow(lock: Record, noise: float) -> None:
    """Start the tracker. With no earlier pilot, the channel then is this one, less well known."""
    tracker, sent, dt = lock.tracker, lock.sent, lock.tracker.dt
    start_tracking(tracker, lock.pilot, noise, sent.start, sent.ratio, lock.rate_spread)
    turned = tracker.wander.white * dt + tracker.phase.rate_variance * dt * dt
    lock.before = tracker.channel
    lock.before_error = tracker.error + abs(tracker.channel) ** 2 * turned
    lock.state, lock.contrast = State.FOLLOWING.value, _CONTRAST


@kernel
def _judge(lock: Record, rules: Record, now: Conditions, per_level: float) -> Verdict:
    """Give the tracker the pilot, and say what its answer means for the lock."""
    predicted = lock.tracker.channel
    expected = abs(predicted) ** 2
    result = take_pilot(lock.tracker, lock.pilot, now.level * per_level, rules.gate, not now.spoilt)
    dipped, lock.dipped = lock.dipped, result == Pilot.MISSING
    if result == Pilot.MISSING:
        # A strong neighbour's wander spills onto its code, and can cancel part of one pilot.
        chance = not (dipped or now.spoilt) and abs(lock.pilot) ** 2 > _DIP * expected
        return Verdict.FINE if chance and rules.patient else Verdict.VANISHED
    # A weak node's slip hides under a strong one's, but it keeps on missing its prediction.
    absent = (lock.pilot * predicted.conjugate()).real < expected / 2
    suspect = now.spoilt and not now.explained and expected > _STRONG * now.quiet * per_level
    lock.strikes = lock.strikes + 1 if suspect and absent else 0
    jumped = result == Pilot.JUMPED
    lock.jumps = lock.jumps * 0.9 + jumped
    if (jumped and suspect) or lock.strikes >= _ABSENCES:
        return Verdict.OUT_OF_STEP
    if lock.jumps > _MOST_JUMPS:
        return Verdict.TOO_FAST
    return Verdict.JUMPED if jumped else Verdict.FINE


@kernel
def disturbance(
    locks: Table, pilots: Complex, frame: int, span: float, noise: float
) -> tuple[float, float, float]:
    """Powers in a slot: all pilots, their crosstalk, and what dropped nodes may still send.

    `span` is the seconds that the pilots last.
    """
    total = crosstalk = stale = 0.0
    for node, lock in enumerate(locks):
        tracker = lock.tracker
        if lock.doubt_until >= frame:
            stale += tracker.wander.power * lock.amplitude**2 + noise
        if lock.sent.known:
            # Whatever turns a pilot while it lasts spreads it over the other codes.
            turning = 1e3 + (2 * lock.rate_spread) ** 2
            if lock.state >= State.FOLLOWING:
                turning = (tracker.phase.rate + lock.sent.rate) ** 2 + tracker.phase.rate_variance
            power = abs(pilots[node]) ** 2
            total += power
            crosstalk += power * span * (tracker.wander.white / 6 + turning * span / 12)
    return total, crosstalk, stale
