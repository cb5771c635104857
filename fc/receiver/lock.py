"""One node as the receiver sees it: searching, locking, locked, or dropped and still on the air."""

import cmath
import math
from collections import deque
from typing import NamedTuple

from fc.receiver.bursts import Fix
from fc.receiver.tracker import Pilot, Tracker, Wander
from testbed.frame import Layout
from testbed.link.messages import REPORT_EVERY, Report, Steer
from testbed.prediction import Prediction

_FAINT_FOR = 0.5  # s without a clear pilot that end a lock
_CLEAR = 9.0  # a channel's power over its estimate's error
_CONTRAST = 1.7  # the pilots' mean power over what noise alone gives
_DIP = 0.04  # of the predicted power: a pilot below this has surely gone
_MOST_JUMPS = 3.0  # in about ten frames
_STRIKES = 4  # spoilt frames in a row that are held against a node
_MOST_AHEAD = 1024  # frames of reports and commands


class Sent(NamedTuple):
    """What a node put in a frame."""

    start: float
    ratio: float
    phase: float
    rate: float
    gain: complex
    vouched: bool  # reported; or commanded, with the node's reports coming in as they should
    basis: int  # the frame whose pilots steered it
    reported: bool = False
    missing: tuple[int, ...] = ()  # steps of the frame in which it was silent
    prediction: Prediction | None = None  # that it subtracted


class Conditions(NamedTuple):
    """A frame as a whole. Powers are those of one slot, in counts^2."""

    quiet: float  # noise, and the crosstalk of nodes that are in step
    level: float  # what the pilots really had to be heard against
    spoilt: bool  # something else was on the air
    explained: bool  # by interference, or by a node that has been dropped


class Lock:
    def __init__(
        self, layout: Layout, power_limit: float, gate: float, patient: bool = True
    ) -> None:
        """If `patient`, one low pilot in a clean frame does not end the lock."""
        self._layout, self._gate, self._patient = layout, gate, patient
        self._dipped = False  # its last pilot was low
        self.amplitude = layout.pilot_amplitude(power_limit)
        self.wander = Wander.assumed(layout.air.carrier)
        self.epoch = -1  # the newest that the node has told of
        self.fix: Fix | None = None
        self.tracker: Tracker | None = None
        self.locked = False  # its pilots have been seen where they belong
        self.ever_locked = False
        self._contrast = self._jumps = 0.0  # running measures of the pilots' strength and jumps
        self.dropped = -1  # the epoch that was given up
        self.doubt_until = -1  # the last frame that its stray signal may be in
        self.told: Sent | None = None  # for the current frame
        self.sent: Sent | None = None
        self.before: tuple[complex, float] | None = None  # channel and error, one frame ago
        self.pilot = 0j  # the current frame's measurement of the channel
        self._reports: dict[int, Report] = {}
        self._commands: deque[Steer] = deque(maxlen=_MOST_AHEAD)
        self._strikes = self._faint = self._vouched_until = 0

    @property
    def held(self) -> bool:
        """Whether the node is, or is about to be, sending frames."""
        return bool(self.fix or self.tracker or self._commands)

    @property
    def rate_spread(self) -> float:
        """Deviation of the frequency that the node's burst gave, in rad/s."""
        return math.tau * self.fix.spread * self._layout.air.sample_rate if self.fix else 100.0

    def found(self, fix: Fix) -> None:
        """Its burst was heard, so whatever it sent before is over."""
        self.doubt_until = -1
        if not self.held:
            self.fix, self.dropped, self._faint = fix, -1, 0

    def drop(self) -> None:
        self.dropped, self.fix, self.tracker, self.locked = self.epoch, None, None, False
        self.told = self.sent = self.before = None
        self._strikes = self._faint = self._vouched_until = 0
        self._jumps = 0.0
        self._reports.clear()
        self._commands.clear()

    def add_report(self, report: Report, frame: int) -> None:
        if frame <= report.frame < frame + _MOST_AHEAD:
            self._reports[report.frame] = report
        elif report.frame < frame:  # too late for its frame, but the node is on the air
            self._vouched_until = max(self._vouched_until, frame)

    def add_command(self, command: Steer) -> None:
        while self._commands and self._commands[-1].frame >= command.frame:
            self._commands.pop()
        self._commands.append(command)
        self.dropped = -1  # only in a replay: the live run had kept the node

    def advance(self, frame: int) -> None:
        """Predict this frame's channel, and look up what the node sent in it."""
        if self.tracker:
            self.before = (self.tracker.channel, self.tracker.error)
            self.tracker.advance()
        self.told = self._commanded(frame)
        if r := self._reports.pop(frame, None):
            basis = (self.told.basis if self.told else frame) if r.basis is None else r.basis
            steering = (r.start, r.ratio, r.phase, r.rate, complex(*r.gain))
            self.sent = Sent(*steering, True, min(basis, frame), True, r.missing, r.prediction)
            self._vouched_until = frame + REPORT_EVERY
        else:
            self.sent = self.told if self._vouched_until else None

    def earlier(self) -> tuple[complex, float]:
        """The channel at the last frame's pilots, and its variance."""
        assert self.tracker
        if self.before:
            return self.before
        tracker, dt = self.tracker, self._layout.duration
        turned = self.wander.white * dt + tracker.phase.rate_variance * dt * dt
        return tracker.channel, tracker.error + abs(tracker.channel) ** 2 * turned

    def _commanded(self, frame: int) -> Sent | None:
        commands = self._commands
        while len(commands) > 1 and commands[1].frame <= frame:
            commands.popleft()
        if not commands or commands[0].frame > frame:
            return None
        c, late = commands[0], frame - commands[0].frame
        start = c.start + late * self._layout.length * c.ratio
        phase = c.phase + c.rate * late * self._layout.duration
        vouched = frame < self._vouched_until
        steering = (start, c.ratio, phase, c.rate, complex(*c.gain))
        return Sent(*steering, vouched, c.basis, prediction=c.prediction)

    def measure(self, pilot: complex, lateness: float, spread: float, now: Conditions) -> str:
        """Take the frame's pilot. Gives "jump", the reason to drop the node, or nothing.

        `spread` is the variance of `lateness` for a pilot as strong as the noise.
        """
        self._faint += 1
        if self._faint * self._layout.duration > _FAINT_FOR:
            return "its pilots are too weak to follow" if self.sent else "it ignored the commands"
        if self.sent is None:
            return ""
        layout, sent = self._layout, self.sent
        self.pilot = pilot * cmath.rect(
            1 / self.amplitude, -sent.phase - sent.rate * layout.pilot_lag
        )
        per_level = 1 / (layout.codes * self.amplitude**2)
        if now.spoilt and not self.locked:
            self.tracker = self.before = None
            self._strikes += not now.explained
            return "its pilots are not where they belong" if self._strikes >= _STRIKES else ""

        verdict = ""
        if self.tracker is None:
            self._contrast = _CONTRAST
            noise, spread_of_rate = now.level * per_level, self.rate_spread
            self.tracker = Tracker(
                layout, self.wander, self.pilot, noise, sent.start, sent.ratio, spread_of_rate
            )
        else:
            verdict = self._judge(self.tracker, now, per_level)
        tracker = self.tracker
        power = abs(pilot) ** 2
        # A tracker can be led along by noise, so the pilots themselves must stand out as well.
        self._contrast += 0.05 * (min(power * layout.codes / now.quiet, 20.0) - self._contrast)
        if (
            tracker.size.value**2 > _CLEAR * 2 * tracker.size.variance
            and self._contrast > _CONTRAST
        ):
            self._faint, self.locked = 0, self.locked or not now.spoilt
            self.ever_locked |= self.locked
        if not (verdict or now.spoilt) and power * layout.codes > 4 * now.quiet:
            noise = spread * now.quiet / power + 0.5
            if not tracker.update_timing(sent.start - lateness * sent.ratio, noise, self._gate):
                return "its timing slipped"
        return verdict

    def _judge(self, tracker: Tracker, now: Conditions, per_level: float) -> str:
        predicted = tracker.channel
        expected = abs(predicted) ** 2
        result = tracker.update(self.pilot, now.level * per_level, self._gate, not now.spoilt)
        dipped, self._dipped = self._dipped, result is Pilot.MISSING
        if result is Pilot.MISSING:
            # A strong neighbour's wander spills onto its code, and can cancel part of one pilot.
            chance = not (dipped or now.spoilt) and abs(self.pilot) ** 2 > _DIP * expected
            return "" if chance and self._patient else "its pilots vanished"
        # A weak node's slip hides under a strong one's, but it keeps on missing its prediction.
        absent = (self.pilot * predicted.conjugate()).real < expected / 2
        suspect = now.spoilt and not now.explained and expected > 16 * now.quiet * per_level
        self._strikes = self._strikes + 1 if suspect and absent else 0
        jumped = result is Pilot.JUMPED
        self._jumps = self._jumps * 0.9 + jumped
        if (jumped and suspect) or self._strikes >= 2:
            return "its pilots are out of step"
        if self._jumps > _MOST_JUMPS:
            return "its phase moves too fast to follow"
        return "jump" if jumped else ""
