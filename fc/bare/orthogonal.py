"""Reads the data of a bare recording with orthogonal access, from each node's precoded pilots."""

import math

import numpy as np

from fc.bare.frames import Heard
from fc.estimation.combining import Combiner
from fc.estimation.gain import MODEL_ERROR, GainEstimator
from fc.kalman import Measurement
from testbed.arrays import Complex, Ints, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.prediction import precoded_amplitude

_FIRST_WANDER = 1e-2  # of a gain's power, in a frame
_MEMORY = 64  # frames
_SENDING = 4.0  # a precoded pilot's power over the noise


class BareOrthogonal:
    coherence = math.nan

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        self._layout, self._combiner = layout, Combiner(experiment)
        gate = experiment.receiver.gate
        self._gains = [GainEstimator(layout, gate, at, True) for at in layout.offsets.tolist()]
        self._precoded = precoded_amplitude(experiment, layout)
        last = layout.slot_times[layout.precoded[-1] + layout.offsets]
        self._apart = (layout.pilot_time - last) / layout.length  # frames, to the node pilots
        self._wander, self._learnt = np.full(layout.nodes, _FIRST_WANDER), np.ones(layout.nodes)
        self._turn: Complex = np.zeros(layout.nodes, complex)

    def __call__(
        self, heard: Heard, slots: Ints, sizes: Real, scale: float, signal_power: float
    ) -> Measurement | None:
        """As `BareCoherent` does."""
        layout = self._layout
        precoded = heard.frame.slots[layout.offsets[:, None] + layout.precoded]
        powers = (abs(precoded) ** 2).mean(axis=1)
        sending = (sizes > 0) & (powers > _SENDING * heard.noise)
        self._learn(heard, precoded[:, -1], sending)
        shape = (len(slots), layout.nodes)
        gains: Complex = np.zeros(shape, complex)
        errors = np.zeros(shape)
        for node in np.flatnonzero(sending).tolist():
            power = powers[node] / self._precoded**2
            noise = heard.noise / self._precoded**2 + MODEL_ERROR * power
            wander = max(self._wander[node], 0.0) * power
            gain = self._gains[node](precoded[node] / self._precoded, noise, wander, None)
            if gain is None:
                return None
            own = slots + layout.offsets[node]
            gains[:, node], errors[:, node] = gain.values[own], gain.variances[own]
        received = heard.frame.slots[slots[:, None] + layout.offsets] * scale
        return self._combiner.orthogonal(received, gains * scale, errors * scale**2 * signal_power)

    def _learn(self, heard: Heard, last: Complex, sending: np.ndarray) -> None:
        """From how the phase between a node's last precoded pilot and its own pilot changes."""
        turn = heard.frame.pilots * last.conj() * sending
        both = np.flatnonzero(turn * self._turn)
        change = np.angle(turn[both] * self._turn[both].conj()) ** 2 / 2
        noise = heard.noise / (2 * abs(last[both]) ** 2)
        self._learnt[both] = np.minimum(self._learnt[both] + 1, _MEMORY)
        seen = (change - noise) / self._apart[both]
        self._wander[both] += (seen - self._wander[both]) / self._learnt[both]
        self._turn = turn
