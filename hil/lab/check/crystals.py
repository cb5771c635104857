"""Works out each crystal's figures from the pilots: its stability, drift and phase error.

It also finds the simulated crystal that is as hard to predict. A real crystal's noise need not
have the simulator's spectrum, so the same Allan deviation at 0.1 s could give another coherence.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.lab.check import hindsight, stability
from hil.lab.check.findings import Stability
from hil.lab.check.tracks import Track
from hil.sim.clock import Clock
from testbed.arrays import Complex, Real
from testbed.experiment.sharing import Transmitter
from testbed.frame import Layout
from testbed.seeds import complex_normal, stream

_TRIALS = 4  # simulated crystals over which the predictor's error is averaged
_REFINEMENTS = 3  # rounds in which a simulated crystal's Allan variance is fitted
_POINTS = 5  # instants within a frame's pilots over which a simulated phase is averaged
# A crystal is fitted only if the predictor's error is so many times what the pilots' noise gives.
_CLEAR_OF_NOISE = 2.0
_UNRELATED = 4.0  # rad^2. From this variance on, a phase error cannot be told from a larger one.


class Crystals(NamedTuple):
    """The figures of the fusion center's crystal, and of the crystal of each node's radio."""

    fc: Stability | None
    # `nodes` has each node's crystal, or None if that is unknown or the node is on the fusion
    # center's radio.
    nodes: list[Stability | None]


def measure_crystals(
    tracks: list[Track], layout: Layout, lead: int, gate: float, radios: list[Transmitter]
) -> Crystals:
    """Measure the stability of every radio's crystal from the nodes' pilots.

    `lead` is the measured feedback delay in frames, and `gate` the experiment's `receiver.gate`.
    The nodes of one radio share a crystal, which is measured on the one with the most pilots. The
    nodes of the fusion center's radio show only that radio's crystal against itself.
    """
    others = [radio.nodes for radio in radios if not radio.receives]
    counts = [np.isfinite(track.channel).sum() for track in tracks]
    chosen = [tracks[max(nodes, key=counts.__getitem__)] for nodes in others]
    fc, clocks = _measure(chosen, layout, lead, gate)
    by_node = {node: clock for nodes, clock in zip(others, clocks, strict=True) for node in nodes}
    return Crystals(fc, [by_node.get(node) for node in range(len(tracks))])


def _measure(
    tracks: list[Track], layout: Layout, lead: int, gate: float
) -> tuple[Stability | None, list[Stability | None]]:
    """Give the stability of the fusion center's crystal and of each transmitting radio's. `tracks`
    holds the pilots of one node on each of those radios."""
    carrier = layout.air.carrier
    pairs = [
        stability.pair_of(track.frequency(layout), layout.duration, carrier, track.phase_noise)
        for track in tracks
    ]
    fc, radios = stability.crystals(pairs)
    followed = []
    for track, pair, clock in zip(tracks, pairs, radios, strict=True):
        if pair and clock and not pair.partial:
            left = hindsight.residuals(track, layout, lead, gate)
            if hindsight.are_enough(left):
                followed.append(_Followed(track, pair, clock, left))
    if fc and followed:
        noises = [each.track.residual_noise(layout) for each in followed]
        fc.phase_error, own = hindsight.split_errors([each.left for each in followed], noises)
        for each, error in zip(followed, own.tolist(), strict=True):
            each.clock.phase_error = error
        _fit(fc, followed, _Simulation(layout, len(tracks[0].channel), lead, gate))
    return fc, radios


class _Followed(NamedTuple):
    """A radio whose phase the predictor could follow."""

    track: Track
    pair: stability.Pair
    clock: Stability
    left: Complex  # the predictor's residuals at the measured lead


class _Simulation:
    """Computes the phase error that the receiver's predictor would leave if the pilots came from
    simulated crystals."""

    def __init__(self, layout: Layout, frames: int, lead: int, gate: float) -> None:
        self._layout, self._lead, self._gate = layout, lead, gate
        self._times = (1 + np.arange(frames)) * layout.duration
        pilots_last = layout.codes * layout.air.slot / layout.air.sample_rate
        instants = self._times[:, None] + pilots_last * (np.arange(_POINTS) + 0.5) / _POINTS
        self._errors: list[Real] = []  # each trial's time errors in s, for an Allan deviation of 1
        self._noises: list[Complex] = []
        for trial in range(_TRIALS):
            rng = stream(0, "twin", trial)
            errors = Clock(0.0, 1.0, rng).error(instants.ravel())
            self._errors.append(errors.reshape(instants.shape).mean(axis=1))
            self._noises.append(complex_normal(rng, frames))

    def error(self, allan: float, radio: _Followed) -> float:
        """Give the variance in rad^2, about its mean, of the phase error that the predictor leaves
        on a simulated pair of crystals.

        The simulated pair of crystals has the Allan deviation `allan`. Its drift and its pilots'
        noise are those of `radio`.
        """
        drift, measured = radio.pair.drift, radio.track
        assumed = np.nanmean(measured.variance) / np.nanmean(abs(measured.channel) ** 2)
        ones, variances = np.ones(len(self._times)), []
        for errors, noise in zip(self._errors, self._noises, strict=True):
            turns = self._layout.air.carrier * (allan * errors + drift * self._times**2 / 2)
            pilots = np.exp(2j * np.pi * turns) + math.sqrt(2 * measured.phase_noise) * noise
            track = Track(pilots, ones, ones + 0j, ones + 0j, assumed * ones)
            left = hindsight.residuals(track, self._layout, self._lead, self._gate)
            variances.append(hindsight.error_variance(_centred(left)))
        return float(np.mean(variances))


def _fit(fc: Stability, followed: list[_Followed], simulation: _Simulation) -> None:
    """Find, for the fusion center and each radio in `followed`, the Allan deviation of a simulated
    crystal that is as hard to predict as the real one. It is stored as `as_simulated`."""
    centred = [_centred(each.left) for each in followed]
    variances, excesses = [], []  # each radio's Allan variance, and its phase error
    for each, left in zip(followed, centred, strict=True):
        variance, excess = _pair_variance(each, hindsight.error_variance(left), simulation)
        variances.append(variance)
        excesses.append(excess)
    steadiest = min(variances)
    if len(followed) == 1:
        shared = steadiest / 2
    else:
        error = hindsight.split_errors(centred, [0.0] * len(centred))[0]
        typical = [i for i, x in enumerate(variances) if x <= np.median(variances)]
        shares = [variances[i] * error / max(excesses[i], error, 1e-12) for i in typical]
        shared = min(float(np.mean(shares)), steadiest)
    fc.as_simulated = math.sqrt(shared)
    for each, variance in zip(followed, variances, strict=True):
        each.clock.as_simulated = math.sqrt(variance - shared)


def _pair_variance(radio: _Followed, error: float, simulation: _Simulation) -> tuple[float, float]:
    """Find the Allan variance of the simulated pair of crystals that leaves the measured `error`.

    Also gives the part of `error`, in rad^2, that is due to the crystals' wander. Where the error
    says little of the crystals, the Allan variance is the one that was measured at 0.1 s.
    """
    floor = simulation.error(0.0, radio)
    variance, excess = radio.pair.variance, max(error - floor, 0.0)
    if _CLEAR_OF_NOISE * floor < error < _UNRELATED:
        variance = max(variance, radio.pair.noise)
        # The phase error grows about in proportion to the Allan variance.
        for _ in range(_REFINEMENTS):
            reached = simulation.error(math.sqrt(variance), radio) - floor
            variance *= excess / max(reached, excess / 10)
    return variance, excess


def _centred(left: Complex) -> Complex:
    """Remove the mean phase from the predictor's residuals. A steady drift of frequency causes such
    a mean, and it must not be counted as the crystal's random wander."""
    return left * np.exp(-1j * np.angle(np.nansum(left)))
