"""Reads the data of a bare recording with orthogonal access, from each node's precoded pilots."""

import math

import numpy as np

from fc.access import OrthogonalAccess, Slots
from fc.bare.frames import Heard
from fc.estimation.gain import MODEL_ERROR, GainEstimator
from fc.kalman import Measurement
from testbed.arrays import Complex, Ints, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.payload import payload_of

_FIRST_WANDER = 1e-2  # a gain's assumed random walk in a frame, as a share of its power, at first
_MEMORY = 64  # The random walk of each node's effective gain is averaged over this many frames.
_SENDING = 4.0  # A node is sending if its precoded pilots have at least this SNR.


class BareOrthogonal:
    """Turns each frame of a recording with no journal into Kalman measurements, for orthogonal
    access. Each node's gain comes from its own precoded pilots."""

    coherence = math.nan

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        self._layout, self._access = layout, OrthogonalAccess(experiment)
        gate = experiment.receiver.gate
        self._gains = [GainEstimator(layout, gate, at, True) for at in layout.first_slots.tolist()]
        self._precoded = payload_of(experiment).precoded_amplitude(layout)
        last = layout.slot_times[layout.precoded[-1] + layout.first_slots]
        # `_apart` [nodes] is the time from each node's last precoded pilot to the node pilots, in
        # frames.
        self._apart = (layout.pilot_time - last) / layout.length
        self._wander, self._learnt = np.full(layout.nodes, _FIRST_WANDER), np.ones(layout.nodes)
        self._turn: Complex = np.zeros(layout.nodes, complex)

    def __call__(
        self, heard: Heard, slots: Ints, magnitudes: Real, scale: float, signal_power: float
    ) -> Measurement | None:
        """Give the Kalman measurement of the steps in `slots`, or None if a node's precoded pilots
        disagree.

        `magnitudes` [nodes] are the channels' magnitudes in the recording's units, and `scale`
        converts those units to the model's.
        """
        layout = self._layout
        precoded = heard.frame.slots[layout.first_slots[:, None] + layout.precoded]
        powers = (abs(precoded) ** 2).mean(axis=1)
        sending = (magnitudes > 0) & (powers > _SENDING * heard.noise)
        self._learn(heard, precoded[:, -1], sending)
        shape = (layout.nodes, len(slots))
        gains: Complex = np.zeros(shape, complex)
        errors = np.zeros(shape)
        for node in np.flatnonzero(sending).tolist():
            power = powers[node] / self._precoded**2
            noise = heard.noise / self._precoded**2 + MODEL_ERROR * power
            wander = max(self._wander[node], 0.0) * power
            gain = self._gains[node](precoded[node] / self._precoded, noise, wander, None)
            if gain is None:
                return None
            own = slots + layout.first_slots[node]
            gains[node], errors[node] = gain.values[own], gain.variances[own]
        received = heard.frame.slots[layout.first_slots[:, None] + slots] * scale
        drifts = errors * scale**2 * signal_power
        return self._access.combine(Slots(received, gains * scale, drifts, gains.T * scale))

    def _learn(self, heard: Heard, last: Complex, sending: np.ndarray) -> None:
        """Update the estimate of how fast each node's phase wanders, from the phase between its
        last precoded pilot `last` [nodes] and its node pilot."""
        turn = heard.frame.pilots * last.conj() * sending
        both = np.flatnonzero(turn * self._turn)
        change = np.angle(turn[both] * self._turn[both].conj()) ** 2 / 2
        noise = heard.noise / (2 * abs(last[both]) ** 2)
        self._learnt[both] = np.minimum(self._learnt[both] + 1, _MEMORY)
        seen = (change - noise) / self._apart[both]
        self._wander[both] += (seen - self._wander[both]) / self._learnt[both]
        self._turn = turn
