"""Leads a fusion center through the check's stages, and keeps what it hears.

All nodes are silent; then each is on alone; then all track together, as in a run. The analysis
comes later, so that the check asks no more of the host than a run does.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fc.center import FusionCenter
from fc.receiver.receiver import Continuity
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.experiment.lab import as_in_a_lab
from testbed.link.messages import Message, Report
from testbed.radio.capabilities import Capabilities
from testbed.recording.format import Event, EventKind

STALL = "stall"  # a kind of event of the check's own: a node stopped answering, or was too late
_SILENT = 0.1  # s
_ALONE = 0.4  # s at most; a node that has locked ends its turn
_JOINING = 0.4  # s at most
_TOGETHER = 4.0  # s: gives the Allan deviation at 0.1 s to about 11%
_KEPT = 1 << 19  # the most samples that are kept of a stage
_SLOWEST = 20.0  # s of the wall clock that a second of air may take
_SWAMPED = 30  # From this many slips, at 10 a second or more, stages end by the wall clock.


class Pilot(NamedTuple):
    """What the fusion center measured of one locked node in one frame."""

    frame: int
    channel: complex  # the pilot in ADC counts, without the pre-compensation
    ratio: float  # of the two crystals' frequencies, for which `channel` would stand still
    steering: complex  # the pre-compensation as a unit phasor, at the middle of the data
    gain: complex  # the transmit gain, applied on top of the pre-compensation
    trusted: bool  # nothing else was wrong with the frame


class CheckSequence:
    """Runs the stages, and records as the fusion center's tap. Call `step` after each frame."""

    def __init__(self, experiment: Experiment, radio: Capabilities) -> None:
        self.center = FusionCenter(as_in_a_lab(experiment), self._event, self, radio)
        self._clip_level = radio.clip_level
        self.layout = self.center.receiver.layout
        self.done = False
        self.silent = self._store()
        self.alone = [self._store() for _ in experiment.nodes]
        self.counts: Counter[tuple[str, str | None]] = Counter()  # by kind and node
        self.radio_errors: dict[str | None, str] = {}  # by node
        self.began: tuple[float, float] | None = None  # air and wall time once all had connected
        # `frames`, `pilots`, `leads`, `peak`, `clipped` and `erased` cover the stage with all nodes
        # on.
        self.frames = range(0)
        self.pilots: list[list[Pilot]] = [[] for _ in experiment.nodes]
        self.leads: Counter[int] = Counter()  # frames from a pilot to the frame that it corrects
        self.peak, self.clipped, self.erased = 0.0, 0, 0  # ADC counts, samples, frames
        self._keep: deque[Complex] | None = None
        self._together = False
        self._slips = 0
        self._has_locked: set[str | None] = set()
        self._everyone = set(range(len(experiment.nodes)))
        self.center.may_start = False
        self.center.muted = self._everyone
        self._stages = self._script()

    def step(self) -> None:
        if self._together:
            self._keep_pilots()
        self.done = next(self._stages, True)

    def note(self, node: int, message: Message) -> None:
        if self._together and isinstance(message, Report):
            self.leads[max(message.lead, self.center.receiver.ledger.lead)] += 1

    def take(self, samples: Complex, continuity: Continuity) -> None:
        if self._keep is not None:
            self._keep.append(samples)
        if self._together:
            parts = abs(samples.view(np.float32))
            peak = float(parts.max())
            self.peak = max(self.peak, peak)
            if peak >= self._clip_level:
                self.clipped += int(np.count_nonzero(parts >= self._clip_level))

    def _script(self) -> Iterator[bool]:
        center, receiver = self.center, self.center.receiver
        members, patience = center.roster.members, center.experiment.fc.connect_timeout
        deadline = time.monotonic() + 2 * patience
        while any(member.peer is None for member in members):
            if center.now > patience or time.monotonic() > deadline:
                return
            yield False
        trip = receiver.ledger.lead * self.layout.duration
        yield from self._wait(max(0.1, 3 * trip))  # the transmit queues fill
        self.began = (center.now, time.monotonic())

        self._keep = self.silent
        yield from self._wait(max(_SILENT, 2 * self.layout.duration))
        for node in range(len(members)):
            center.muted, self._keep = self._everyone - {node}, self.alone[node]
            yield from self._wait(max(_ALONE, 8 * trip), self._locked({node}))
            yield from self._wait(2 * trip)
            center.muted, self._keep = self._everyone, None
            # The node's transmit queue empties meanwhile.
            yield from self._wait((receiver.ledger.lead + 5) * self.layout.duration)

        center.muted, center.may_start = set(), True
        yield from self._wait(max(_JOINING, 8 * trip), self._locked(self._everyone))
        self._together, self.frames = True, range(receiver.frame + 1, receiver.frame + 1)
        yield from self._wait(max(_TOGETHER, 10 * trip))

    def _wait(self, seconds: float, until: Callable[[], bool] = lambda: False) -> Iterator[bool]:
        """Let frames pass until `until()` holds, or for `seconds` of air time at most."""
        end, start = self.center.now + seconds, time.monotonic()
        while self.center.now < end:
            yield False
            allowed = seconds if self._swamped() else 2 + _SLOWEST * seconds
            if until() or time.monotonic() - start > allowed:
                return

    def _locked(self, nodes: set[int]) -> Callable[[], bool]:
        return lambda: bool(self.center.receiver.links.locked[list(nodes)].all())

    def _swamped(self) -> bool:
        elapsed = self.center.now - self.began[0] if self.began else 0.0
        return self._slips >= max(_SWAMPED, 10 * elapsed)

    def _keep_pilots(self) -> None:
        receiver = self.center.receiver
        self.frames = range(self.frames.start, receiver.frame + 1)
        trusted = receiver.last.demodulated is not None
        self.erased += not trusted
        links = receiver.links
        columns = (links.pilot, links.burst_ratio, links.precompensation(), links.gain)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for pilots, heard, row in zip(
            self.pilots, links.locked & links.has_pilot, rows, strict=True
        ):
            if heard:
                channel, ratio, steering, gain = row
                pilots.append(Pilot(receiver.frame, channel, ratio, steering, gain, trusted))

    def _event(self, event: Event) -> None:
        kind = event.kind
        if kind in (EventKind.RADIO, EventKind.REFUSED):
            self.radio_errors.setdefault(event.node, event.text)
        if kind == EventKind.LOCKED:
            self._has_locked.add(event.node)
        too_late = kind == EventKind.IGNORED and event.node not in self._has_locked
        if kind == EventKind.LOST or too_late:
            kind = STALL
        slip = kind in (EventKind.UNDERFLOW, EventKind.OVERFLOW, STALL)
        if self.began and (slip or self._together):
            self.counts[kind, event.node] += 1
            self._slips += slip

    def _store(self) -> deque[Complex]:
        return deque(maxlen=max(_KEPT // self.layout.length, 16))
