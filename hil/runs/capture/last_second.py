"""Keeps the last second of samples and each node's state, which are saved if a run fails."""

import hashlib
import math
import time
from collections import deque
from pathlib import Path

import numpy as np

from fc.admission.roster import Roster
from fc.admission.startup import StartupWatch
from fc.receiver.receiver import Continuity, Receiver
from hil.runs.capture.archive import DATA, META
from hil.runs.capture.meta import datatype_for, interleaved
from hil.runs.failure import LAST_SECOND, Heard, HeardNode
from hil.runs.output import write_whole
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.radio.capabilities import Capabilities
from testbed.recording.provenance import read_provenance

_SECONDS = 1.0
# The kept samples may take this many bytes. Above 8 MS/s, less than a second is therefore kept.
_MOST_BYTES = 64 << 20


class LastSecond:
    """Keeps a copy of the newest second of received frames in memory, to save if the run fails."""

    def __init__(self, experiment: Experiment, radio: Capabilities) -> None:
        self._experiment, self._radio = experiment, radio
        layout, antennas = Layout(experiment.air, len(experiment.nodes)), experiment.fc.antennas
        self._duration = layout.duration
        shape = (antennas, layout.length) if antennas > 1 else (layout.length,)
        most = max(1, _MOST_BYTES // (8 * antennas * layout.length))
        frames = min(math.ceil(_SECONDS / layout.duration), most)
        # `np.full` touches every page of the ring buffer, so that the system allocates the memory
        # now and not while a radio streams.
        self._ring = np.full((frames, *shape), 0, np.complex64)
        # Each kept frame has an entry here, which says whether a gap came before it.
        self._continuities: deque[Continuity] = deque(maxlen=frames)
        self._count = 0  # frames taken so far

    def take(self, samples: Complex, continuity: Continuity) -> None:
        """Keep the next frame: complex64 with time on its last axis, in ADC counts."""
        self._ring[self._count % len(self._ring)] = samples
        self._continuities.append(continuity)
        self._count += 1

    def save(self, folder: Path) -> None:
        """Write the kept frames, if any, into a run directory as SigMF. A failure raises
        RunError.
        """
        if not self._count:
            return
        from hil.runs.capture.marks import Marks  # sigmf is slow to import.

        first = self._count - len(self._continuities)
        frames = self._ring[np.arange(first, self._count) % len(self._ring)]
        parts = interleaved(np.concatenate(frames, axis=-1))
        data = parts.astype(datatype_for(self._radio)[1]).tobytes()
        marks = Marks(self._experiment, self._radio, first)
        began = time.time() - len(frames) * self._duration
        for number, continuity in enumerate(self._continuities):
            marks.add(True, continuity, False, began + number * self._duration)
        provenance = read_provenance(folder)
        simulated = bool(provenance and provenance.has_simulated_radio())
        simulated |= self._experiment.uses_simulator
        text = marks.text(simulated, hashlib.sha512(data).hexdigest())
        write_whole(folder / (LAST_SECOND + DATA), data)
        write_whole(folder / (LAST_SECOND + META), text.encode())


def what_was_heard(
    names: list[str], roster: Roster, receiver: Receiver, startup: StartupWatch
) -> Heard:
    """Give each node's state, level, SNR and frequency offset as the fusion center now knows them,
    with the reason if the node is not locked."""
    links, layout, nodes = receiver.links, receiver.layout, []
    # `amplitudes` [nodes] is the amplitude of each node's received pilots, in ADC counts.
    amplitudes = (links.magnitude * links.pilot_amplitude).tolist()
    ratios, locked = links.burst_ratio.tolist(), links.locked
    for number, (name, member) in enumerate(zip(names, roster.members, strict=True)):
        node = HeardNode(name=name, state="locked")
        if ratios[number]:
            node.offset = (ratios[number] - 1) * layout.air.carrier
        if amplitudes[number] > 0:
            node.level = receiver.radio.dbfs(amplitudes[number])
            pilot_noise = receiver.noise.power / layout.codes
            node.snr = 10 * math.log10(amplitudes[number] ** 2 / pilot_noise)
        if not locked[number]:
            node.reason = startup.why(number, roster, receiver).removeprefix(f"node {name}: ")
            if member.first_heard is None:
                node.state = "never connected"
            elif member.lost:
                node.state = "not answering"
            else:
                node.state = "not heard" if node.offset is None else "not locked"
        nodes.append(node)
    return Heard((receiver.frame + 1) * layout.duration, nodes)
