"""Keeps the nodes locked, frame by frame, and says which frames can be trusted.

It goes by the samples and by notes of what the agents said. A live run and a replay feed it alike.
"""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from fc.receiver.bursts import BurstSearch, Fix
from fc.receiver.demodulator import Demodulated, Demodulator
from fc.receiver.energy import EnergyBook
from fc.receiver.lock import REASONS, RULES, Conditions, State, Verdict, disturbance, measure
from fc.receiver.locks import Locks
from fc.receiver.noise import NoiseFloor
from testbed import burst
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Burst, Hello, Message, Report, Steer, Trouble
from testbed.prediction import Prediction
from testbed.radio.interface import ADC_FULL_SCALE
from testbed.recording.format import Event, EventKind

# Seconds of spoilt frames, with nobody to blame, after which all nodes rejoin. That takes about
# as long again, so a short burst of interference is cheaper to sit out.
_SPOILT_FOR = 0.12
_FORGIVENESS = 0.1  # spoilt frames that a clean one makes up for, so that a flicker counts too
_DISTORTION = 1e-4  # of the pilots' power: what images and phase noise may spill beside the IF
_CROSSTALK = 5e-4  # and onto the spare codes; without these, strong pilots would spoil their frame
_MOST_PREDICTIONS = 1024
_LEVEL_EVERY = 4  # frames between looks for clipping, which lasts if it comes
_CLIP_NOTICE = 5.0  # s between events about clipping


class Continuity(IntEnum):
    """What the radio says of the samples before a frame."""

    UNBROKEN = 0
    FLAGGED = 1  # it dropped some, here or in the blocks that are still queued
    RESTARTED = 2


class Receiver:
    def __init__(
        self, experiment: Experiment, on_event: Callable[[Event], None], format_1: bool = False
    ) -> None:
        """`format_1` judges frames as the release did that wrote captures of that format."""
        self.format_1 = format_1
        self.layout = layout = Layout(experiment.air, len(experiment.nodes))
        gate = experiment.receiver.gate
        self.locks = Locks(layout, [node.power_limit for node in experiment.nodes])
        self.noise = NoiseFloor(layout, gate)
        self.energy = EnergyBook(layout.nodes)
        self.frame = -1  # the last one taken
        self.first_frame: int | None = None  # of step 0
        self.locked = 0  # nodes
        self.predictions: dict[int, Prediction] = {}  # of recent commands, by their basis
        self.lead = layout.lead  # frames that the last command aimed ahead
        self.lost_samples = 0.0  # in overflows since step 0, as rejoining nodes have shown
        self.clipped = 0.0  # share of the recent frames that reached the ADC's limit
        self.demodulated: Demodulated | None = None  # the last frame, if it can be trusted
        self._experiment, self._on_event = experiment, on_event
        self._demodulate, self._search = Demodulator(layout), BurstSearch(layout, format_1)
        self._old_timing: dict[int, Fix] = {}  # of dropped nodes
        self._lost_at_fix = [0.0] * layout.nodes
        self._misfits, self._flag_until, self._next_clip_notice = 0.0, -1, 0.0
        self._span = layout.codes * layout.air.slot / layout.air.sample_rate  # s of pilots
        spread = self._demodulate.lateness_variance
        self._rules = np.array(
            [(layout.codes, layout.pilot_lag, spread, gate, not format_1)], RULES
        )
        self._verdicts = np.zeros(layout.nodes, np.int64)
        self._compile()

    def _compile(self) -> None:
        """Run the kernels on no nodes, before a radio streams."""
        none, frame = self.locks.table[:0], self._demodulate(np.zeros(self.layout.length, "c8"), 0)
        disturbance(none, frame.pilots, 0, 0.0, 0.0)
        now = Conditions(0.0, 0.0, False, False)
        measure(none, self._rules, frame.pilots, frame.lateness, now, self._verdicts)

    @property
    def scale(self) -> float:
        """From ADC counts to the paper's units."""
        return math.sqrt(self._experiment.fc.noise_variance / self.noise.power)

    def time_of(self, frame: int, sample: float) -> float:
        """Seconds of air from step 0 to a sample of a frame."""
        layout = self.layout
        since = (frame - (self.first_frame or 0)) * layout.length + self.lost_samples
        return (since + sample - float(layout.instants[layout.data[0]])) / layout.air.sample_rate

    def event(self, kind: EventKind, node: int | None, text: str) -> None:
        begun = self.first_frame is not None and self.frame >= self.first_frame
        time = max(0.0, self.time_of(self.frame, self.layout.length)) if begun else None
        self._on_event(
            Event(time, kind, None if node is None else self._experiment.names[node], text)
        )

    def note(self, node: int, message: Message) -> None:
        """Take note of a message from a node, or of a command to it."""
        locks = self.locks
        if isinstance(message, Report | Burst) and message.epoch > locks.epochs[node]:
            self._drop(node, "it gave up its lock")
            if locks.dropped[node] == locks.epochs[node] >= 0:
                self._doubt(node)
            locks.epochs[node] = message.epoch
        if isinstance(message, Report):
            if message.epoch == locks.dropped[node]:
                self._doubt(node)
                self.energy.add(node, message, self.frame)
            elif message.epoch == locks.epochs[node] and locks.held(node):  # else an earlier run's
                locks.add_report(node, message, self.frame + 1)
                self.energy.add(node, message, self.frame)
        elif isinstance(message, Steer):
            locks.add_command(node, message)
            self.note_order(message)
        elif isinstance(message, Burst):
            if not locks.held(node):
                self._search.expect(node, message)
        elif isinstance(message, Hello):  # a new process, whose counts start again
            self._drop(node, "it restarted")
            self._old_timing.pop(node, None)
            self._search.forget(node)
            locks.epochs[node] = locks.dropped[node] = -1
        elif isinstance(message, Trouble) and message.part != "source" and message.reason:
            self._drop(node, message.reason)

    def note_order(self, command: Steer) -> None:
        """Take note of what all of a frame's commands have in common."""
        self.first_frame, self.lead = command.first_frame, command.frame - command.basis
        if command.prediction:
            self.predictions[command.basis] = command.prediction
            if len(self.predictions) > _MOST_PREDICTIONS:
                del self.predictions[next(iter(self.predictions))]

    def take(self, samples: Complex | None, continuity: Continuity = Continuity.UNBROKEN) -> None:
        """The next frame, in ADC counts; None if a capture lacks it."""
        self.frame, self.demodulated = self.frame + 1, None
        self.locks.advance(self.frame)
        self.energy.advance(self.frame)
        if continuity:
            self._flag_until = self.frame + self.layout.air.rx_buffers + 1
            self.event(EventKind.OVERFLOW, None, "the receiver dropped samples")
        if continuity is Continuity.RESTARTED:
            self._drop_all("the receiver restarted")
        if samples is None:
            self._search(np.zeros(self.layout.length, np.complex64))
            return
        if self.frame % _LEVEL_EVERY == 0:
            self._watch_level(samples)
        for fix in self._search(samples):
            self._found(fix)
        frame = self._demodulate(samples, self.frame)
        now, doubt = self._conditions(frame)
        if measure(
            self.locks.table, self._rules, frame.pilots, frame.lateness, now, self._verdicts
        ):
            doubt |= self._act_on_verdicts()

        if (now.spoilt or doubt) and self.frame <= self._flag_until:
            self._flag_until = -1
            self._drop_all("the receiver dropped samples")
        elif now.spoilt and not doubt:
            self.misfit()
        else:
            self._misfits = max(0.0, self._misfits - _FORGIVENESS)
        if not (now.spoilt or doubt):
            self.demodulated = frame

    def misfit(self) -> None:
        """The last frame is spoilt, and no node is to blame. If that goes on, all must rejoin."""
        if not self._misfits and self.first_frame is not None:
            self.event(
                EventKind.INTERFERENCE, None, "frames are spoilt by a signal that is out of step"
            )
        self._misfits += 1
        if self._misfits * self.layout.duration > _SPOILT_FOR:
            self._drop_all("something is on the air that is out of step")

    def _conditions(self, frame: Demodulated) -> tuple[Conditions, bool]:
        """And whether a node that has been dropped may still be on the air."""
        powers = disturbance(
            self.locks.table, frame.pilots, self.frame, self._span, self.noise.power
        )
        total, crosstalk, stale = powers
        loud = self.noise.is_loud(frame, _DISTORTION * total)
        stray = self.noise.is_stray(frame, 2 * crosstalk + _CROSSTALK * total)
        quiet = self.noise.power + crosstalk
        spoilt = loud or stray or stale > 0
        level = max(quiet, frame.stray, 2 * frame.beside, stale) if spoilt else quiet
        interference = loud and frame.beside > frame.stray / 8
        return Conditions(quiet, level, spoilt, stale > 0 or interference), stale > 0

    def _act_on_verdicts(self) -> bool:
        """Gives whether a node was dropped."""
        self._count_locked()
        for node in np.flatnonzero(self._verdicts).tolist():
            verdict = Verdict(self._verdicts[node])
            if verdict is Verdict.NOW_LOCKED:
                self.event(EventKind.LOCKED, node, "locked")
            elif verdict is not Verdict.JUMPED:
                obeyed = self.locks.sending[node]
                kind = EventKind.NOT_LOCKED if obeyed else EventKind.IGNORED
                self._drop(node, REASONS[verdict], kind)
            elif self.first_frame is not None:
                self.event(EventKind.JUMP, node, "its channel jumped")
        return bool(self._verdicts.max() > Verdict.JUMPED)

    def _count_locked(self) -> None:
        self.locked = int(np.count_nonzero(self.locks.locked))

    def _found(self, fix: Fix) -> None:
        self.locks.found(fix)
        # What the node sent before its burst is over, but a long frame can hold both.
        doubt = self.locks.doubt_until
        last = -1 if self.format_1 else (fix.at - burst.MIDDLE) // self.layout.length
        doubt[fix.node] = min(doubt[fix.node], last)
        # A node that is further on than its old timing says shows what the receiver missed.
        if (old := self._old_timing.pop(fix.node, None)) and self.first_frame is not None:
            gap = fix.sample - old.index_at(fix.at)
            if gap > self.layout.air.guard:
                self.lost_samples = max(self.lost_samples, self._lost_at_fix[fix.node] + gap)
        self._lost_at_fix[fix.node] = self.lost_samples

    def _drop(self, node: int, reason: str, unlocked: EventKind = EventKind.NOT_LOCKED) -> None:
        """`unlocked` is the kind of the event if the node had no lock yet."""
        if not self.locks.held(node):
            return
        was_locked = self.locks.states[node] == State.LOCKED
        if was_locked:
            self._old_timing[node] = self.locks.timing(node, self.frame)
        self.event(EventKind.DROPPED if was_locked else unlocked, node, reason)
        self.locks.drop(node)
        self._doubt(node)
        self._count_locked()

    def _drop_all(self, reason: str) -> None:
        self._misfits = 0.0
        for node in range(self.layout.nodes):
            self._drop(node, reason)

    def _doubt(self, node: int) -> None:
        """Whatever the node has queued may still come, at the wrong time."""
        self.locks.doubt_until[node] = self.frame + self.lead + 2

    def _watch_level(self, samples: Complex) -> None:
        clips = samples.view(np.float32).max().item() >= ADC_FULL_SCALE - 1
        self.clipped += 0.02 * _LEVEL_EVERY * (clips - self.clipped)
        time = self.frame * self.layout.duration
        if clips and time >= self._next_clip_notice:
            self._next_clip_notice = time + _CLIP_NOTICE
            self.event(
                EventKind.CLIPPING,
                None,
                "the receiver clips: lower fc.rx_gain or the nodes' tx_gain",
            )
