"""Keeps the nodes locked, frame by frame, and says which frames can be trusted.

It needs only the samples and the messages that passed between the agents, so a live run and a
replay feed it alike.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fc.receiver.antennas import AntennaFrame, Antennas
from fc.receiver.bursts import BurstSearch, Fix
from fc.receiver.clipping import NOT_CLIPPED, Clipped, ClippingMeter
from fc.receiver.demodulator import Demodulated, demodulator_for
from fc.receiver.ledger import Ledger
from fc.receiver.links import Links
from fc.receiver.locks import REASONS, Conditions, Locks, State, Verdict
from fc.receiver.noise import DISTORTION, NoiseFloor
from testbed import burst
from testbed.arrays import Complex
from testbed.compiled import Table
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Burst, Hello, Message, Report, Steer, Trouble
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.erasure import Erasure
from testbed.recording.format import Event, EventKind, OnEvent

# When frames stay corrupted for this many seconds and no node is to blame, all nodes must rejoin.
# The receiver waits that long, because rejoining takes about as long again, so a shorter burst of
# interference costs less if the locks are kept.
_CORRUPTED_FOR = 0.12
# Each clean frame lowers the running count of corrupted frames by this much. The amount is small,
# so that an intermittent fault still adds up.
_FORGIVENESS = 0.1
# Images and phase noise spill this share of the pilots' power onto the unused codes. Without an
# allowance for that, strong pilots would make their own frame look corrupted.
_CROSSTALK = 5e-4
_SLIP_VERDICTS = (Verdict.SLIPPED, Verdict.OUT_OF_STEP, Verdict.MISPLACED)
# If the link's delay adds this many seconds to how far ahead the commands aim, a lost lock is
# blamed on the link.
_TOO_SLOW = 0.15
_NOISY_FRAMES = 10  # A warning is given once this many frames were kept in spite of interference.
_INTERFERENCE_NOTICE = 0.1  # Interference is logged anew after this many seconds without any.


class Continuity(IntEnum):
    """Whether a frame's samples follow the previous frame's without a gap, as the radio reports
    it.
    """

    UNBROKEN = 0
    FLAGGED = 1  # The radio dropped samples, before this frame or among the blocks still queued.
    RESTARTED = 2


class Reception(NamedTuple):
    """The receiver's result for one frame: its slots, its noise and the nodes' locks.

    The later stages see nothing else of the receiver.
    """

    frame: int
    demodulated: Demodulated | None  # the frame's slots and pilots; None if it cannot be trusted
    trouble: Erasure  # why the frame cannot be trusted, or else why a node last lost its lock
    locks: Table  # [nodes] of LOCK: a read-only view, which the next frame overwrites
    reports: dict[int, Report]  # the nodes' reports of this frame, by node
    noise: float  # the power of the noise in a slot, in counts^2
    interference: float  # the power of interference in a slot of this frame, on top of the noise
    scale: float  # the factor from ADC counts to the paper's units
    clipped: Clipped = NOT_CLIPPED  # how much of the frame was at the ADC's limit
    # `overdriven` says whether the nodes' own signals, and not interference, clipped the frame.
    overdriven: bool = False
    # `antennas` has each antenna's own frame, if there are several. The slots and the channels must
    # then be read through `fc.receiver.combiner`.
    antennas: AntennaFrame | None = None


class Receiver:
    """Finds the nodes, keeps them locked frame by frame, and says which frames can be trusted.

    Call `note` with each message between the agents, and `take` with each frame's samples.
    """

    def __init__(
        self, experiment: Experiment, on_event: OnEvent, radio: Capabilities = PLUTO
    ) -> None:
        self.radio = radio
        self.layout = layout = Layout(experiment.air, len(experiment.nodes))
        self._experiment, self._on_event, gate = experiment, on_event, experiment.receiver.gate
        self._search, self._demodulate = BurstSearch(layout), demodulator_for(experiment, layout)
        limits = [node.power_limit for node in experiment.nodes]
        self.locks = Locks(layout, limits, self._demodulate.timing_variance, gate)
        self.links = Links(self.locks, layout)
        self.ledger = Ledger(self.locks.table, layout)
        self.noise = NoiseFloor(layout, gate, self._demodulate.quiet_bins)
        self.frame = -1  # the number of the last frame that was taken
        self.locked = 0  # the number of locked nodes
        # `lost_samples` counts the samples that the radio has dropped since step 0, as the timing
        # of rejoining nodes shows it.
        self.lost_samples = 0.0
        self.clipping = ClippingMeter(experiment, layout, radio)
        self.antennas = None  # the stage that merges the antennas, if there are several
        if experiment.fc.antennas > 1:
            parts = (self._demodulate, self.locks.table, self.noise, self.warn)
            self.antennas = Antennas(experiment, layout, radio, *parts)
        # `_epochs` holds each node's newest epoch, a number that rises each time the node gives up
        # a lock or a search.
        self._epochs = [-1] * layout.nodes
        self._dropped = [-1] * layout.nodes  # the epoch in which each node was dropped, or -1
        self._old_timing: dict[int, Fix] = {}  # the last timing of each node that was dropped
        # `_lost_at_fix` holds the value of `lost_samples` at the time when each node's burst was
        # last found.
        self._lost_at_fix = [0.0] * layout.nodes
        self._corrupted = 0.0  # a running count of corrupted frames for which no node is to blame
        self._flag_until = -1  # the last frame that the radio's overflow flag may refer to
        self._last_drop = Erasure.LOST_LOCK  # the cause of the last drop of a node
        self._jammed_until = -1  # Interference up to this frame has already been logged.
        self._noisy = 0  # the number of frames that were kept in spite of interference
        self._clipped = NOT_CLIPPED  # how much of the last frame clipped
        self._overdriven = False  # whether the nodes' own signals made the last frame clip
        self._view = self.locks.table.view()
        self._view.flags.writeable = False
        # These calls only compile the kernels before a radio streams. They change nothing, because
        # no node has joined yet.
        silence = self._demodulate(np.zeros(layout.length, np.complex64), 0)
        self.locks.advance()
        self.locks.powers(silence, 0, 0.0)
        self.locks.measure(silence, Conditions(0.0, 0.0, 0.0, False, False))
        self.last = self._reception(None, Erasure.NONE)

    def time_of(self, sample: float) -> float:
        """Give the seconds of air time from step 0 to the `sample` with that index in the last
        frame.
        """
        layout = self.layout
        since = (self.frame - (self.ledger.first_frame or 0)) * layout.length + self.lost_samples
        return (since + sample - float(layout.instants[layout.data[0]])) / layout.air.sample_rate

    @property
    def begun(self) -> bool:
        """Whether the receiver has processed the frame that holds step 0."""
        return self.ledger.first_frame is not None and self.frame >= self.ledger.first_frame

    @property
    def clipped(self) -> float:
        """The share of recent frames that reached the ADC's limit."""
        return self.clipping.recent

    def _cause(self, apparent: Erasure) -> Erasure:
        """Give the reason why the last frame is unusable: clipping if the gains made it clip, or
        else the `apparent` cause.

        The distortion of a clipped frame looks like interference, a slip or a lost lock.
        """
        return Erasure.CLIPPING if self._overdriven else apparent

    def event(self, kind: EventKind, node: int | None, text: str) -> None:
        """Report an event of the present frame, about the node with that index if one is given."""
        name = None if node is None else self._experiment.names[node]
        self._on_event(Event.of(kind, text, name, self._event_time()))

    def warn(self, code: str, text: str, node: int | None = None) -> None:
        """Report a warning of the present frame, about the node with that index if one is given."""
        name = None if node is None else self._experiment.names[node]
        self._on_event(Event.warning(code, text, name, self._event_time()))

    def _event_time(self) -> float | None:
        return max(0.0, self.time_of(self.layout.length)) if self.begun else None

    def note(self, node: int, message: Message) -> None:
        """Update what the receiver expects of a node, from a message that the node sent or a
        command that was sent to it.
        """
        epochs, dropped = self._epochs, self._dropped
        if isinstance(message, Report | Burst) and message.epoch > epochs[node]:
            self._drop(node, "it gave up its lock")
            if dropped[node] == epochs[node] >= 0:
                asked = message.asked if isinstance(message, Burst) else None
                self._expect_stale_samples(node, asked)
            epochs[node] = message.epoch
        if isinstance(message, Report):
            # The node has not yet heard that it lost its lock, so it is still sending frames.
            if message.epoch == dropped[node]:
                self._expect_stale_samples(node, message.frame)
                self.ledger.add_energy(node, message)
            elif message.epoch == epochs[node] and self.locks.held(node):
                self.ledger.add_report(node, message)
                self.ledger.add_energy(node, message)
        elif isinstance(message, Steer):
            self.ledger.add_command(node, message)
            dropped[node] = -1
        elif isinstance(message, Burst):
            if not self.locks.held(node):
                self._search.expect(node, message)
        # A Hello comes from a node that has restarted, and that counts its locks (epochs) from the
        # beginning again.
        elif isinstance(message, Hello):
            self._drop(node, "it restarted")
            self._old_timing.pop(node, None)
            self._search.forget(node)
            epochs[node] = dropped[node] = -1
        elif isinstance(message, Trouble) and message.part == "source":
            self.locks.table["sensor_down"][node] = bool(message.reason)
        elif isinstance(message, Trouble):
            if message.reason:
                self._drop(node, message.reason)
            if message.part == "underflow":
                self._last_drop = Erasure.SLIP

    def take(
        self, samples: Complex | None, continuity: Continuity = Continuity.UNBROKEN
    ) -> Reception:
        """Process the next frame's samples, in ADC counts, and give its Reception.

        The samples are [length], or [antennas, length] with several antennas, or None if a capture
        lacks them.
        """
        self.frame += 1
        self.locks.advance()
        self.ledger.advance()
        if self.antennas:
            self.antennas.advance()
        if continuity:
            self._flag_until = self.frame + self.layout.air.rx_buffers + 1
            self.event(EventKind.OVERFLOW, None, "the receiver dropped samples")
        if continuity is Continuity.RESTARTED:
            self._drop_all("the receiver restarted")
        if samples is None:
            self._clipped, self._overdriven = NOT_CLIPPED, False
            antennas = self._experiment.channel_shape[:-1]
            self._search(np.zeros((*antennas, self.layout.length), np.complex64))
            self.last = self._reception(None, Erasure.CAPTURE_GAP)
        else:
            self.last = self._listen(samples)
        return self.last

    def count_corrupted(self) -> None:
        """Count a corrupted frame that no node is to blame for.

        After too many, all nodes lose their locks and must rejoin.
        """
        self._log_interference()
        self._corrupted += 1
        if self._corrupted * self.layout.duration > _CORRUPTED_FOR:
            self._drop_all("something is on the air that is out of step")
            self._last_drop = self._cause(Erasure.INTERFERENCE)

    def _log_interference(self) -> None:
        if self._overdriven:
            return
        if self.frame > self._jammed_until and self.ledger.first_frame is not None:
            text = "frames are corrupted by a signal that is out of step"
            self.event(EventKind.INTERFERENCE, None, text)
        self._jammed_until = self.frame + math.ceil(_INTERFERENCE_NOTICE / self.layout.duration)

    def _reception(
        self, frame: Demodulated | None, trouble: Erasure, more: float = 0.0
    ) -> Reception:
        noise, reports = self.noise.power, self.ledger.reports
        scale = math.sqrt(self._experiment.fc.noise_variance / noise)
        levels = (noise, more, scale, self._clipped, self._overdriven)
        antennas = self.antennas.last if self.antennas else None
        return Reception(self.frame, frame, trouble, self._view, reports, *levels, antennas)

    def _listen(self, samples: Complex) -> Reception:
        """Look for bursts, follow the pilots, and judge whether the frame can be trusted."""
        for fix in self._search(samples):
            self._found(fix)
        if self.antennas:
            frame, jammed = self.antennas.hear(samples, self.frame)
            # The search for clipping is given the samples of one antenna, or none if no antenna
            # clips.
            watched = self.antennas.watched
            samples = samples[0, :0] if watched is None else samples[watched]
        else:
            frame = self._demodulate(samples, self.frame)
            jammed = self.noise.is_loud(frame)
        # Interference is judged separately for the data and for the pilots, because the pilots may
        # be far stronger, so the nodes can stay locked while the data gets noisier. `more` is the
        # extra noise power, which is passed on to the Kalman filter.
        more = self.noise.interference(frame) if jammed else 0.0
        self._watch_level(samples, jammed)
        now, stale = self._conditions(frame, jammed)
        for node, verdict in self.locks.measure(frame, now):
            self._act_on(node, verdict, now)
            stale |= verdict > Verdict.JUMPED
        if self.antennas:
            self.antennas.measure(now, self.frame)

        if (now.corrupted or stale) and self.frame <= self._flag_until:
            self._flag_until = -1
            self._drop_all("the receiver dropped samples")
            stale, self._last_drop = True, Erasure.SLIP
        elif now.corrupted and not stale:
            self.count_corrupted()
        else:
            self._corrupted = max(0.0, self._corrupted - _FORGIVENESS)
        if stale:
            return self._reception(None, self._last_drop)
        if jammed:
            self._log_interference()
        if now.corrupted or more is None:
            return self._reception(None, self._cause(Erasure.INTERFERENCE))
        if more and self.begun and not self._overdriven:
            self._count_noisy()
        return self._reception(frame, self._last_drop, more)

    def _watch_level(self, samples: Complex, jammed: bool) -> None:
        """Measure the frame's clipping, judge whether the nodes' own signals caused it, and report
        the clipping if a report is due.
        """
        self._clipped = clipped = self.clipping.measure(samples)
        # Clipping in the silent slot of a jammed frame is put down to interference, which would
        # erase the frame at any gain. The exception is when nodes were dropped for clipping,
        # because their joining bursts look the same.
        foreign = jammed and clipped.silent > 0 and self._last_drop is not Erasure.CLIPPING
        self._overdriven = clipped.frame > 0 and not foreign
        time = self.frame * self.layout.duration
        if clipped.frame and self.clipping.is_notice_due(time, self.begun):
            self.event(EventKind.CLIPPING, None, f"the receiver clips. {self.clipping.remedy()}")

    def _count_noisy(self) -> None:
        """Count a frame that was kept although interference raised its noise, and warn after
        several.
        """
        self._noisy += 1
        if self._noisy == _NOISY_FRAMES:
            text = (
                "interference raises the noise, and so mse and expected_mse, but not ideal_mse. "
                "`testbed scope` shows what is on the air"
            )
            self.warn("raised_noise", text)

    def _conditions(self, frame: Demodulated, jammed: bool) -> tuple[Conditions, bool]:
        """Give the noise and corruption that a frame's pilots met, and whether a dropped node may
        still be sending."""
        total, crosstalk, stale = self.locks.powers(frame, self.frame, self.noise.power)
        loud = jammed and self.noise.exceeded(frame, DISTORTION * total)
        out_of_step = self.noise.is_out_of_step(frame, 2 * crosstalk + _CROSSTALK * total)
        quiet = self.noise.power + crosstalk + (frame.beside if jammed and not loud else 0.0)
        corrupted = loud or out_of_step or stale > 0
        level = max(quiet, frame.unused, 2 * frame.beside, stale) if corrupted else quiet
        interference = loud and frame.beside > frame.unused / 8
        return Conditions(quiet, level, total, corrupted, stale > 0 or interference), stale > 0

    def _act_on(self, node: int, verdict: Verdict, now: Conditions) -> None:
        """Log a verdict on a node's pilot, and drop the node if the verdict ends its lock."""
        self._count_locked()
        if verdict is Verdict.NOW_LOCKED:
            self.event(EventKind.LOCKED, node, "locked")
        elif verdict is not Verdict.JUMPED:
            obeyed = self.locks.sending[node]
            kind = EventKind.NOT_LOCKED if obeyed else EventKind.IGNORED
            self._drop(node, REASONS[verdict], kind)
            # A corrupted frame at the loss of a lock is put down to a timing slip, because a node
            # that only fades or dies leaves the frame clean.
            misplaced = now.corrupted and not now.explained
            if verdict in _SLIP_VERDICTS or misplaced or self._corrupted >= 1:
                self._last_drop = self._cause(Erasure.SLIP)
        elif self.ledger.first_frame is not None:
            self.event(EventKind.JUMP, node, "its channel jumped")

    def _count_locked(self) -> None:
        self.locked = int(np.count_nonzero(self.locks.locked))

    def _found(self, fix: Fix) -> None:
        """Start a node's lock from the timing and frequency that its joining burst gave."""
        if not self.locks.held(fix.node):
            self.locks.found(fix)
            self._dropped[fix.node] = -1
        # A rejoining node's stale samples ended before its burst began, so no frame after the one
        # in which the burst began needs to be erased.
        stale, began = self.locks.stale_until, (fix.at - burst.MIDDLE) // self.layout.length
        stale[fix.node] = min(stale[fix.node], began)
        # If a rejoining node's stream is further on than its old timing predicts, the fusion
        # center's radio must have dropped that many samples.
        old = self._old_timing.pop(fix.node, None)
        if old and self.ledger.first_frame is not None:
            gap = fix.sample - old.index_at(fix.at)
            if gap > self.layout.air.guard:
                self.lost_samples = max(self.lost_samples, self._lost_at_fix[fix.node] + gap)
        self._lost_at_fix[fix.node] = self.lost_samples

    def _drop(self, node: int, reason: str, unlocked: EventKind = EventKind.NOT_LOCKED) -> None:
        """End a node's lock. `unlocked` is the kind of event to log if it had no lock yet."""
        if not self.locks.held(node):
            return
        was_locked = self.locks.states[node] == State.LOCKED
        if self._overdriven:
            reason += ", while the receiver clipped"
        if was_locked:
            self._old_timing[node] = self.locks.timing(node, self.frame)
        self.event(EventKind.DROPPED if was_locked else unlocked, node, reason)
        self.locks.drop(node)
        self.ledger.forget(node)
        self._dropped[node] = self._epochs[node]
        # The recorded cause of erased frames is not changed while an earlier loss of a lock is
        # still erasing them.
        if self.frame > self.locks.stale_until.max():
            slow = (self.ledger.lead - self.layout.lead) * self.layout.duration > _TOO_SLOW
            self._last_drop = Erasure.SLOW_LINK if slow else self._cause(Erasure.LOST_LOCK)
        self._expect_stale_samples(node)
        self._count_locked()

    def _drop_all(self, reason: str) -> None:
        self._corrupted = 0.0
        for node in range(self.layout.nodes):
            self._drop(node, reason)

    def _expect_stale_samples(self, node: int, since: int | None = None) -> None:
        """Mark the coming frames as erased, because a dropped node's queued samples are still to
        arrive. `since` is the frame of the drop, if its news came late."""
        # Frames are erased until the dropped node's transmit queue has had time to empty, because
        # the samples that are still in it will arrive at the wrong time.
        start = self.frame if since is None else min(since, self.frame)
        self.locks.stale_until[node] = start + self.ledger.lead + 2
