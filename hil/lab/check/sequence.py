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
from fc.hub import GapTap, Tap
from fc.receiver.receiver import Continuity
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.experiment.lab import as_in_a_lab
from testbed.link.messages import Message, Report
from testbed.radio.capabilities import Capabilities
from testbed.recording.format import Event, EventKind

STALL = "stall"  # the check's own kind of event: a node stopped answering, or was too late
_SILENT = 0.1  # s with all nodes silent
_ALONE = 0.4  # s at most with one node on. The node's turn ends once it has locked.
_JOINING = 0.4  # s at most for all nodes to lock together
_TOGETHER = 4.0  # s of tracking, which give the Allan deviation at 0.1 s to about 11%
_KEPT = 1 << 19  # the most samples that are kept of a stage
_SLOWEST = 20.0  # s of the wall clock that a second of air may take
# After this many slips, at 10 or more a second, the check's stages are timed by the wall clock and
# not by air time.
_SWAMPED = 30


class Pilot(NamedTuple):
    """What the fusion center measured of one locked node in one frame."""

    frame: int
    channel: complex  # the pilot in ADC counts, without the pre-compensation
    ratio: float  # the two clocks' frequency ratio at which `channel` has a constant phase
    precompensation: complex  # the pre-compensation as a unit phasor, at the middle of the data
    gain: complex  # the transmit gain, applied on top of the pre-compensation
    variance: float  # counts^2: the noise and crosstalk that the tracker assumed in `channel`
    # With several antennas, `channel` is through the node's own best combiner. This factor turns it
    # into the channel through the combiner that all the nodes' data is read with.
    combining: complex
    trusted: bool  # Nothing else was wrong with the frame.


class CheckSequence:
    """Leads a fusion center through the check's stages, and keeps the samples and pilots that it
    hears. Call `step` after each frame."""

    def __init__(
        self, experiment: Experiment, radio: Capabilities, capture: Tap | None = None
    ) -> None:
        """Make the check's fusion center, whose `radio` has these capabilities. All samples and
        messages are also passed to `capture`."""
        self._capture = capture
        self.center = FusionCenter(as_in_a_lab(experiment), self._event, self, radio)
        self._clip_level = radio.clip_level
        self.layout = self.center.receiver.layout
        self.done = False
        self.silent = self._store()  # the frames with all nodes silent
        # `alone` holds, for each node, the frames with only that node on.
        self.alone = [self._store() for _ in experiment.nodes]
        # `counts` is the number of events of each kind and node.
        self.counts: Counter[tuple[str, str | None]] = Counter()
        self.radio_errors: dict[str | None, str] = {}  # each radio's first error, by node
        self.began: tuple[float, float] | None = None  # air and wall time once all had connected
        # The attributes from `frames` to `erased` cover only the stage with all nodes on.
        self.frames = range(0)
        self.pilots: list[list[Pilot]] = [[] for _ in experiment.nodes]
        self.leads: Counter[int] = Counter()  # frames from a pilot to the frame that it corrects
        # `command_times` lists, for each node and frame, the seconds that the command took to
        # arrive.
        self.command_times: list[list[float]] = [[] for _ in experiment.nodes]
        antennas = experiment.fc.antennas
        self.peaks = np.zeros(antennas)  # each antenna's largest I or Q, in ADC counts
        self.clipped = np.zeros(antennas, int)  # each antenna's number of clipped values
        # `energies` [antennas, nodes] sums the power of each trusted pilot, in counts^2. It is used
        # only with several antennas.
        self.energies = np.zeros((antennas, len(experiment.nodes)))
        self.erased = 0  # the number of frames that could not be trusted
        self._keep: deque[Complex] | None = None  # where the present stage's frames go
        self._reports: dict[int, Report] = {}  # each node's newest report
        self._together = False
        self._slips = 0
        self._has_locked: set[str | None] = set()
        self._everyone = set(range(len(experiment.nodes)))
        self.center.may_start = False
        self.center.muted = self._everyone
        self._stages = self._script()

    def step(self) -> None:
        """Keep the last frame's pilots, and go on to the next stage if it is due."""
        if self._together:
            self._keep_pilots()
        self.done = next(self._stages, True)

    def note(self, node: int, message: Message) -> None:
        if self._capture:
            self._capture.note(node, message)
        if isinstance(message, Report):
            self._reports[node] = message

    def lost(self, samples: int) -> None:
        if isinstance(self._capture, GapTap):
            self._capture.lost(samples)

    def take(self, samples: Complex, continuity: Continuity) -> None:
        if self._capture:
            self._capture.take(samples, continuity)
        if self._keep is not None:
            self._keep.append(samples)
        if self._together:
            parts = abs(np.atleast_2d(samples).view(np.float32))
            peaks = parts.max(axis=1)
            np.maximum(self.peaks, peaks, out=self.peaks)
            if peaks.max() >= self._clip_level:
                self.clipped += np.count_nonzero(parts >= self._clip_level, axis=1)

    def _script(self) -> Iterator[bool]:
        """Go through the check's stages: silence, each node alone, and all nodes together. Each
        `yield` lets one frame pass."""
        center, receiver = self.center, self.center.receiver
        members, patience = center.roster.members, center.experiment.fc.connect_timeout
        deadline = time.monotonic() + 2 * patience
        while any(member.peer is None for member in members):
            if center.now > patience or time.monotonic() > deadline:
                return
            yield False
        trip = receiver.ledger.lead * self.layout.duration  # s from a pilot to its effect
        yield from self._wait(max(0.1, 3 * trip))  # The transmit queues fill meanwhile.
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
        """Whether the host slips so often that waiting for more air would teach nothing."""
        elapsed = self.center.now - self.began[0] if self.began else 0.0
        return self._slips >= max(_SWAMPED, 10 * elapsed)

    def _keep_pilots(self) -> None:
        receiver = self.center.receiver
        self.frames = range(self.frames.start, receiver.frame + 1)
        trusted = receiver.last.demodulated is not None
        self.erased += not trusted
        links = receiver.links
        is_heard, combining = links.locked & links.has_pilot, np.ones(len(self.pilots), complex)
        if receiver.antennas:
            own, common = (
                x.locks["tracker"]["channel"] for x in (receiver.last, self.center.combined)
            )
            np.divide(common, own, out=combining, where=own != 0)
            pilots = receiver.antennas.last.paths["pilot"] * links.pilot_amplitude
            self.energies += np.where(is_heard & trusted, abs(pilots) ** 2, 0.0)
        columns = (links.pilot, links.burst_ratio, links.precompensation(), links.gain)
        rows = zip(*(x.tolist() for x in (*columns, links.pilot_variance, combining)), strict=True)
        for node, (heard, row) in enumerate(zip(is_heard, rows, strict=True)):
            if heard:
                channel, ratio, precompensation, gain, variance, factor = row
                pilot = Pilot(
                    receiver.frame, channel, ratio, precompensation, gain, variance, factor, trusted
                )
                self.pilots[node].append(pilot)
            if heard and (report := self._reports.get(node)):
                self.leads[max(report.lead, receiver.ledger.lead)] += 1
                self.command_times[node].append(self._command_time(report))

    def _command_time(self, report: Report) -> float:
        """Estimate the seconds from a frame's end until a node has the command for its pilots.

        A node makes a frame when the block with the frame's start enters its queue. The command
        came in time for the frame `report.lead` after the pilots, and too late for the one before.
        """
        air = self.layout.air
        # `queued` is the number of samples in the node's queue ahead of the frame's start. One of
        # the buffers is still being filled.
        queued = (air.tx_buffers - 1) * air.block + report.start % air.block
        return ((report.lead - 1.5) * self.layout.length - queued) / air.sample_rate

    def _event(self, event: Event) -> None:
        """Count the fusion center's events, and keep each radio's first error."""
        kind = event.kind
        if kind in (EventKind.RADIO, EventKind.REFUSED):
            self.radio_errors.setdefault(event.node, event.text)
        if kind == EventKind.LOCKED:
            self._has_locked.add(event.node)
        too_late = kind == EventKind.IGNORED and event.node not in self._has_locked
        if kind == EventKind.LOST and self.began:
            self.counts[kind, event.node] += 1
        if kind == EventKind.LOST or too_late:
            kind = STALL
        slip = kind in (EventKind.UNDERFLOW, EventKind.OVERFLOW, STALL)
        if self.began and (slip or self._together):
            self.counts[kind, event.node] += 1
            self._slips += slip

    def _store(self) -> deque[Complex]:
        """Make a bounded queue for the samples of one stage of the check. It keeps the newest
        frames."""
        return deque(maxlen=max(_KEPT // self.layout.length, 16))
