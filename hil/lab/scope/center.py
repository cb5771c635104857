"""A fusion center that only keeps the nodes locked, and measures what it hears."""

import math
import time
from collections import deque

import numpy as np
from msgspec.structs import replace

from fc.hub import Hub
from fc.receiver.receiver import Continuity, Reception
from hil.lab.check.antennas import troubles
from hil.lab.scope.snapshot import AntennaSnapshot, NodeSnapshot, Snapshot
from hil.runs.views.spectrum import clipped_share, dbfs, spectrogram
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.link.sockets import Packet
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import Event, EventKind, OnEvent

_SPECTRUM_EVERY = 0.012  # s of air between spectra, as one costs more than the rest of a frame
_PILOTS = 64  # frames over which a node's figures are taken
_LEAST_PILOTS = 4
_SETBACK_LASTS = 1.5  # s for which a lost lock is given as the reason


class _Stretch:
    """Accumulates one antenna's level, clipping and spectrum between two updates of the scope."""

    def __init__(self, radio: Capabilities, every: int) -> None:
        """Start with no frames. A spectrum will be taken of one frame in `every`."""
        self._radio, self._every, self._frames = radio, every, 0
        self._peak = 0.0  # ADC counts
        self._power = self._clipped = 0.0  # sums over the frames of each frame's mean
        self._spectra: list[Real] = []

    def add(self, samples: Complex) -> None:
        parts = abs(samples.view(np.float32))
        peak = float(parts.max())
        if peak >= self._radio.clip_level:
            self._clipped += clipped_share(samples, self._radio)
        if self._frames % self._every == 0:
            self._spectra.append(spectrogram(samples, self._radio).mean(axis=0))
        self._peak, self._frames = max(self._peak, peak), self._frames + 1
        self._power += float(np.mean(parts * parts)) * 2

    def snapshot(self) -> AntennaSnapshot:
        radio, frames = self._radio, self._frames
        spectrum = dbfs(np.mean(self._spectra, axis=0), radio).round(1).tolist()
        rms, peak = radio.dbfs(math.sqrt(self._power / frames)), radio.dbfs(self._peak)
        return AntennaSnapshot(spectrum, rms, peak, self._clipped / frames)


class ScopeCenter(Hub[None]):
    """The scope's fusion center. It never starts step 0, so nodes send only bursts and pilots."""

    done = False

    def __init__(
        self, experiment: Experiment, on_event: OnEvent, radio: Capabilities = PLUTO
    ) -> None:
        super().__init__(experiment, self._note_event, radio=radio)
        self.may_start = False
        # `_pilots` holds each node's latest pilots, in ADC counts.
        self._pilots = [deque[complex](maxlen=_PILOTS) for _ in experiment.nodes]
        # With several antennas, `_at_antennas` holds each node's latest pilots as arrays
        # [antennas].
        self._at_antennas = [deque[Complex](maxlen=_PILOTS) for _ in experiment.nodes]
        # `_setbacks` holds the latest time and reason for each node that has lost a lock, or failed
        # to get one.
        self._setbacks: dict[str | None, tuple[float, str]] = {}
        self._radio_errors: dict[str | None, str] = {}  # each radio's last error, by node
        self._show, self._stretches = on_event, self._new_stretches()

    def command(self, samples: Complex, continuity: Continuity) -> list[Packet]:
        self._samples = samples
        return super().command(samples, continuity)

    def estimate(self) -> None:
        """Measure the frame, now that the commands have gone out."""
        for stretch, samples in zip(self._stretches, np.atleast_2d(self._samples), strict=True):
            stretch.add(samples)
        links, antennas = self.receiver.links, self.receiver.antennas
        arrived = links.pilot * links.precompensation(self.receiver.layout.pilot_lag)
        for i, (pilot, is_new) in enumerate(zip(arrived.tolist(), links.has_pilot, strict=True)):
            if not is_new:
                self._pilots[i].clear()
                self._at_antennas[i].clear()
                continue
            self._pilots[i].append(pilot)
            if antennas:
                at_each = antennas.last.paths["pilot"][:, i] * links.pilot_amplitude[i]
                self._at_antennas[i].append(at_each)

    def snapshot(self) -> Snapshot:
        """What was seen in the frames since the last call. There must have been at least one."""
        antennas = [stretch.snapshot() for stretch in self._stretches]
        self._stretches = self._new_stretches()
        nodes = [self._node(i) for i in range(len(self._pilots))]
        loudest = max(antennas, key=lambda antenna: (antenna.peak, antenna.clipped))
        levels = (loudest.spectrum, loudest.rms, loudest.peak, loudest.clipped)
        return Snapshot(self.now, *levels, nodes, time.monotonic(), self._judged(antennas, nodes))

    def _new_stretches(self) -> list[_Stretch]:
        every = max(1, round(_SPECTRUM_EVERY / self.receiver.layout.duration))
        return [_Stretch(self.receiver.radio, every) for _ in range(self.experiment.fc.antennas)]

    def _judged(
        self, snapshots: list[AntennaSnapshot], nodes: list[NodeSnapshot]
    ) -> list[AntennaSnapshot]:
        """Add a diagnosis and a remedy to each antenna's levels. Gives an empty list if there is
        only one antenna."""
        if not (antennas := self.receiver.antennas):
            return []
        floors = zip(antennas.floors, antennas.last.floor_weights, strict=True)
        noises = [10 * math.log10(floor.power) if weight else None for floor, weight in floors]
        heard = [node.antenna_snrs for node in nodes if node.antenna_snrs]
        found = troubles(noises, [[snrs[a] for snrs in heard] for a in range(len(snapshots))])
        # An antenna that clips gets no other diagnosis, because clipping also raises its noise.
        return [
            replace(snapshot, trouble=x.found, remedy=x.remedy)
            if x and not snapshot.clipped
            else snapshot
            for snapshot, x in zip(snapshots, found, strict=True)
        ]

    def _antenna_snrs(self, i: int) -> list[float | None]:
        """Node i's pilot SNR in dB at each of several antennas, or None where it is not heard."""
        if not (antennas := self.receiver.antennas):
            return []
        noises = np.array([floor.power for floor in antennas.floors]) / self.receiver.layout.codes
        snrs = np.mean(abs(np.array(self._at_antennas[i])) ** 2, axis=0) / noises - 1
        # Over so few pilots, an SNR under 0 dB cannot be told from noise alone.
        return [10 * math.log10(snr) if snr > 1 else None for snr in snrs.tolist()]

    def _node(self, i: int) -> NodeSnapshot:
        """Give node i's state, with its figures if its pilots are being followed."""
        name, member, receiver = self.experiment.names[i], self.roster.members[i], self.receiver
        links, pilots = receiver.links, np.array(self._pilots[i])
        when, setback = self._setbacks.get(name, (-math.inf, ""))
        setback = f"lost its lock: {setback}" if self.now - when < _SETBACK_LASTS else ""
        if member.peer is None or member.lost:
            return NodeSnapshot(name, "missing", "its process or its host does not answer")
        if (i, "radio") in self._troubles:
            return NodeSnapshot(
                name, "missing", self._radio_errors.get(name, "its radio has failed")
            )
        if links.searching[i]:
            unheard = "not heard: check its cable or antenna, and its tx_gain"
            return NodeSnapshot(name, "missing", setback or unheard)
        if len(pilots) < _LEAST_PILOTS:
            return NodeSnapshot(name, "joining", setback)
        noise, power = (
            receiver.noise.power / receiver.layout.codes,
            float(np.mean(abs(pilots) ** 2)),
        )
        snr = 10 * math.log10(max(power / noise - 1, 0.01))
        shown = pilots * np.exp(-1j * receiver.layout.pilot_phases[i]) / max(power, noise) ** 0.5
        points = [(x.real, x.imag) for x in shown.round(3).tolist()]
        figures = (snr, links.carrier_offset(i), points, self._antenna_snrs(i))
        return NodeSnapshot(name, "locked" if links.locked[i] else "joining", setback, *figures)

    def _take(self, heard: Reception) -> None:
        pass

    def _note_event(self, event: Event) -> None:
        """Keep what explains a node's state, and pass on the events that no snapshot would show."""
        if event.kind == EventKind.RADIO:
            self._radio_errors[event.node] = event.text
        elif event.kind in (EventKind.DROPPED, EventKind.NOT_LOCKED, EventKind.IGNORED):
            self._setbacks[event.node] = (self.now, event.text)
        if event.kind == EventKind.REFUSED or (event.kind == EventKind.RADIO and not event.node):
            self._show(event)
