"""A fusion center that only keeps the nodes locked, and measures what it hears."""

import math
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from fc.hub import Hub
from fc.receiver.receiver import Continuity, Reception
from hil.lab.scope.sight import NodeSight, Sight
from hil.runs.views.spectrum import clipped_share, dbfs, spectrogram
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.link.sockets import Packet
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import Event, EventKind, OnEvent

_SPECTRUM_EVERY = 0.012  # s of air, since the transforms cost more than the rest of a frame
_PILOTS = 64  # frames over which a node's figures are taken
_LEAST_PILOTS = 4
_SETBACK_LASTS = 1.5  # s for which a lost lock is given as the reason


@dataclass
class _Stretch:
    """The frames since the last sight. `power` and `clipped` are sums of each frame's mean."""

    frames: int = 0
    peak: float = 0.0
    power: float = 0.0
    clipped: float = 0.0
    spectra: list[Real] = field(default_factory=list)


class ScopeCenter(Hub[None]):
    """Step 0 never comes, so the nodes send their bursts and pilots and no data."""

    done = False

    def __init__(
        self, experiment: Experiment, on_event: OnEvent, radio: Capabilities = PLUTO
    ) -> None:
        super().__init__(experiment, self._note_event, radio=radio)
        self.may_start, layout = False, self.receiver.layout
        self._every = max(1, round(_SPECTRUM_EVERY / layout.duration))
        self._pilots = [deque[complex](maxlen=_PILOTS) for _ in experiment.nodes]  # in ADC counts
        self._setbacks: dict[str | None, tuple[float, str]] = {}  # when, and what
        self._radio_errors: dict[str | None, str] = {}  # by node
        self._show, self._stretch = on_event, _Stretch()

    def command(self, samples: Complex, continuity: Continuity) -> list[Packet]:
        self._samples = samples
        return super().command(samples, continuity)

    def estimate(self) -> None:
        """Measure the frame, now that the commands have gone out."""
        samples, radio, stretch = self._samples, self.receiver.radio, self._stretch
        parts = abs(samples.view(np.float32))
        peak = float(parts.max())
        if peak >= radio.clip_level:
            stretch.clipped += clipped_share(samples, radio)
        if stretch.frames % self._every == 0:
            stretch.spectra.append(spectrogram(samples, radio).mean(axis=0))
        stretch.peak, stretch.frames = max(stretch.peak, peak), stretch.frames + 1
        stretch.power += float(np.mean(parts * parts)) * 2

        links = self.receiver.links
        arrived = links.pilot * links.precompensation(self.receiver.layout.pilot_lag)
        for pilots, pilot, is_new in zip(
            self._pilots, arrived.tolist(), links.has_pilot, strict=True
        ):
            if is_new:
                pilots.append(pilot)
            else:
                pilots.clear()

    def sight(self) -> Sight:
        """What was seen in the frames since the last call. There must have been at least one."""
        stretch, self._stretch, radio = self._stretch, _Stretch(), self.receiver.radio
        spectrum = dbfs(np.mean(stretch.spectra, axis=0), radio).round(1).tolist()
        rms, peak = radio.dbfs(math.sqrt(stretch.power / stretch.frames)), radio.dbfs(stretch.peak)
        nodes = [self._node(i) for i in range(len(self._pilots))]
        clipped = stretch.clipped / stretch.frames
        return Sight(self.now, spectrum, rms, peak, clipped, nodes, time.monotonic())

    def _node(self, i: int) -> NodeSight:
        name, member, receiver = self.experiment.names[i], self.roster.members[i], self.receiver
        links, pilots = receiver.links, np.array(self._pilots[i])
        when, setback = self._setbacks.get(name, (-math.inf, ""))
        setback = f"lost its lock: {setback}" if self.now - when < _SETBACK_LASTS else ""
        if member.peer is None or member.lost:
            return NodeSight(name, "missing", "its process or its host does not answer")
        if (i, "radio") in self._troubles:
            return NodeSight(name, "missing", self._radio_errors.get(name, "its radio has failed"))
        if links.searching[i]:
            unheard = "not heard: check its cable or antenna, and its tx_gain"
            return NodeSight(name, "missing", setback or unheard)
        if len(pilots) < _LEAST_PILOTS:
            return NodeSight(name, "joining", setback)
        noise, power = (
            receiver.noise.power / receiver.layout.codes,
            float(np.mean(abs(pilots) ** 2)),
        )
        snr = 10 * math.log10(max(power / noise - 1, 0.01))
        shown = pilots * np.exp(-1j * receiver.layout.pilot_phases[i]) / max(power, noise) ** 0.5
        points = [(x.real, x.imag) for x in shown.round(3).tolist()]
        is_locked, offset = links.locked[i], links.carrier_offset(i)
        return NodeSight(name, "locked" if is_locked else "joining", setback, snr, offset, points)

    def _take(self, heard: Reception) -> None:
        pass

    def _note_event(self, event: Event) -> None:
        if event.kind == EventKind.RADIO:
            self._radio_errors[event.node] = event.text
        elif event.kind in (EventKind.DROPPED, EventKind.NOT_LOCKED, EventKind.IGNORED):
            self._setbacks[event.node] = (self.now, event.text)
        if event.kind == EventKind.REFUSED or (event.kind == EventKind.RADIO and not event.node):
            self._show(event)
