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
from fc.receiver.lock import Conditions, Lock
from fc.receiver.noise import NoiseFloor
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Burst, Hello, Message, Report, Steer, Trouble
from testbed.radio.interface import ADC_FULL_SCALE
from testbed.recording.format import Event, EventKind

_SPOILT_FOR = 0.12  # s of spoilt frames, with nobody to blame, after which all nodes rejoin
_FORGIVENESS = 0.1  # spoilt frames that a clean one makes up for
_DISTORTION = 1e-4  # of the pilots' power: what radios may spill beside the IF
_CROSSTALK = 5e-4  # and onto the spare codes
_LEVEL_EVERY = 4  # frames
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
        self.locks = [
            Lock(layout, node.power_limit, gate, not format_1) for node in experiment.nodes
        ]
        self.noise = NoiseFloor(layout, gate)
        self.energy = EnergyBook(layout.nodes)
        self.frame = -1  # the last one taken
        self.first_frame: int | None = None  # of step 0
        self.lead = layout.lead  # frames that the last command aimed ahead
        self.lost_samples = 0.0  # in overflows since step 0, as rejoining nodes have shown
        self.clipped = 0.0  # share of the recent frames that reached the ADC's limit
        self.demodulated: Demodulated | None = None  # the last frame, if it can be trusted
        self._experiment, self._on_event = experiment, on_event
        self._demodulate, self._search = Demodulator(layout), BurstSearch(layout)
        self._old_timing: dict[int, Fix] = {}  # of dropped nodes
        self._lost_at_fix = [0.0] * layout.nodes
        self._misfits, self._flag_until, self._next_clip_notice = 0.0, -1, 0.0

    @property
    def scale(self) -> float:
        """From ADC counts to the paper's units."""
        return math.sqrt(self._experiment.fc.noise_variance / self.noise.power)

    def time_of(self, frame: int, sample: float) -> float:
        """Seconds of air from step 0 to a sample of a frame."""
        layout = self.layout
        since = (frame - (self.first_frame or 0)) * layout.length + self.lost_samples
        return (since + sample - float(layout.instants[layout.data[0]])) / layout.air.sample_rate

    def event(self, kind: str, node: int | None, text: str) -> None:
        begun = self.first_frame is not None and self.frame >= self.first_frame
        time = max(0.0, self.time_of(self.frame, self.layout.length)) if begun else None
        self._on_event(
            Event(time, kind, None if node is None else self._experiment.names[node], text)
        )

    def note(self, node: int, message: Message) -> None:
        """Take note of a message from a node, or of a command to it."""
        lock = self.locks[node]
        if isinstance(message, Report | Burst) and message.epoch > lock.epoch:
            self._drop(node, "it gave up its lock")
            if lock.dropped == lock.epoch >= 0:
                self._doubt(lock)
            lock.epoch = message.epoch
        if isinstance(message, Report):
            if message.epoch == lock.dropped:
                self._doubt(lock)
                self.energy.add(node, message, self.frame)
            elif message.epoch == lock.epoch and lock.held:  # else it is for an earlier run
                lock.add_report(message, self.frame + 1)
                self.energy.add(node, message, self.frame)
        elif isinstance(message, Steer):
            lock.add_command(message)
            self.first_frame, self.lead = message.first_frame, message.frame - message.basis
        elif isinstance(message, Burst):
            if not lock.held:
                self._search.expect(node, message)
        elif isinstance(message, Hello):  # a new process, whose counts start again
            self._drop(node, "it restarted")
            self._old_timing.pop(node, None)
            self._search.forget(node)
            lock.epoch = lock.dropped = -1
        elif isinstance(message, Trouble) and message.part != "source" and message.reason:
            self._drop(node, message.reason)

    def take(self, samples: Complex | None, continuity: Continuity = Continuity.UNBROKEN) -> None:
        """The next frame, in ADC counts; None if a capture lacks it."""
        self.frame, self.demodulated = self.frame + 1, None
        for lock in self.locks:
            lock.advance(self.frame)
        self.energy.advance(self.frame)
        if continuity:
            self._flag_until = self.frame + self.layout.air.rx_buffers + 1
            self.event("overflow", None, "the receiver dropped samples")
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
        now = self._conditions(frame)
        for node, lock in enumerate(self.locks):
            if lock.held:
                self._measure(node, frame, now)

        doubt = any(lock.doubt_until >= self.frame for lock in self.locks)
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
            self.event("interference", None, "frames are spoilt by a signal that is out of step")
        self._misfits += 1
        if self._misfits * self.layout.duration > _SPOILT_FOR:
            self._drop_all("something is on the air that is out of step")

    def _conditions(self, frame: Demodulated) -> Conditions:
        span = self.layout.codes * self.layout.air.slot / self.layout.air.sample_rate
        total = crosstalk = stale = 0.0
        for lock, pilot in zip(self.locks, frame.pilots, strict=True):
            if lock.doubt_until >= self.frame:
                stale += lock.wander.power * lock.amplitude**2 + self.noise.power
            if lock.sent:
                # Whatever turns a pilot while it lasts spreads it over the other codes.
                phase = lock.tracker and lock.tracker.phase
                turning = (
                    (phase.rate + lock.sent.rate) ** 2 + phase.rate_variance
                    if phase
                    else 1e3 + (2 * lock.rate_spread) ** 2
                )
                power = abs(pilot) ** 2
                total += power
                crosstalk += power * span * (lock.wander.white / 6 + turning * span / 12)
        loud = self.noise.is_loud(frame, _DISTORTION * total)
        stray = self.noise.is_stray(frame, 2 * crosstalk + _CROSSTALK * total)
        quiet = self.noise.power + crosstalk
        spoilt = loud or stray or stale > 0
        level = max(quiet, frame.stray, 2 * frame.beside, stale) if spoilt else quiet
        interference = loud and frame.beside > frame.stray / 8
        return Conditions(quiet, level, spoilt, stale > 0 or interference)

    def _measure(self, node: int, frame: Demodulated, now: Conditions) -> None:
        lock, was_locked = self.locks[node], self.locks[node].locked
        spread = self._demodulate.lateness_variance
        verdict = lock.measure(frame.pilots[node], frame.lateness[node], spread, now)
        if verdict == "jump":
            if self.first_frame is not None:
                self.event("jump", node, "its channel jumped")
        elif verdict:
            self._drop(node, verdict, EventKind.NOT_LOCKED if lock.sent else EventKind.IGNORED)
        elif lock.locked and not was_locked:
            self.event("locked", node, "locked")

    def _found(self, fix: Fix) -> None:
        self.locks[fix.node].found(fix)
        # A node that is further on than its old timing says shows what the receiver missed.
        if (old := self._old_timing.pop(fix.node, None)) and self.first_frame is not None:
            gap = fix.sample - old.index_at(fix.at)
            if gap > self.layout.air.guard:
                self.lost_samples = max(self.lost_samples, self._lost_at_fix[fix.node] + gap)
        self._lost_at_fix[fix.node] = self.lost_samples

    def _drop(self, node: int, reason: str, unlocked: EventKind = EventKind.NOT_LOCKED) -> None:
        """`unlocked` is the kind of the event if the node had no lock yet."""
        lock = self.locks[node]
        if not lock.held:
            return
        if lock.locked and lock.tracker:
            start, at = lock.tracker.timing.value, self.frame * self.layout.length
            self._old_timing[node] = Fix(node, lock.epoch, start, at, lock.tracker.ratio, 0.0, 0.0)
        self.event(EventKind.DROPPED if lock.locked else unlocked, node, reason)
        lock.drop()
        self._doubt(lock)

    def _drop_all(self, reason: str) -> None:
        self._misfits = 0.0
        for node in range(len(self.locks)):
            self._drop(node, reason)

    def _doubt(self, lock: Lock) -> None:
        """Whatever the node has queued may still come, at the wrong time."""
        lock.doubt_until = self.frame + self.lead + 2

    def _watch_level(self, samples: Complex) -> None:
        clips = samples.view(np.float32).max().item() >= ADC_FULL_SCALE - 1
        self.clipped += 0.02 * _LEVEL_EVERY * (clips - self.clipped)
        time = self.frame * self.layout.duration
        if clips and time >= self._next_clip_notice:
            self._next_clip_notice = time + _CLIP_NOTICE
            self.event(
                "clipping", None, "the receiver clips: lower fc.rx_gain or the nodes' tx_gain"
            )
