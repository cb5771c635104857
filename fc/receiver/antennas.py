"""The first stage of a receiver with several antennas, which weights and merges them.

Each antenna is demodulated by itself and has its own noise floor. Its weight brings its noise to
the common level, so an antenna that is noisier or clips counts for less, and a dead one for
nothing. The merged pilots keep the nodes locked, and `fc.receiver.combiner` then reads the data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fc.receiver.clipping import ClippingMeter
from fc.receiver.demodulator import Demodulated, Demodulator
from fc.receiver.locks import Conditions
from fc.receiver.noise import NoiseFloor
from fc.receiver.paths import Paths
from testbed.arrays import Complex, Real
from testbed.compiled import Table, kernel
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.radio.capabilities import Capabilities

# An antenna is dead if the noise in its slots is under this share of an ADC step squared. The
# rounding of a live ADC alone gives over ten times as much.
_DEAD = 1e-4
_CLIPPING_MEMORY = 0.1  # seconds over which an antenna's distortion from clipping is forgotten
_FORGOTTEN = 1e-3  # Distortion from clipping is ignored once it is under this share of the noise.
_CORRELATION_MEMORY = 0.5  # seconds over which the correlation of the antennas' noises is averaged
# The correlation of the antennas' noises is updated only once in this many frames, to save time.
_CORRELATE_EVERY = 4
_REVIEW_EVERY = 0.15  # seconds between checks for faulty antennas to warn of
_NOISIER = 3.0  # An antenna with this many times the noise of another gets a warning.
# An antenna counts as deaf if it hears every node with under this share of the power at the best
# antenna.
_DEAF = 0.01
_CLEAR = 8.0  # An antenna can be called deaf only if another hears a pilot above this linear SNR.


class AntennaFrame(NamedTuple):
    """One frame at each antenna. Amplitudes are each antenna's own ADC counts."""

    frames: list[Demodulated]  # each antenna's demodulation of the last frame that had samples
    paths: Table  # each tracked channel, [antennas, nodes] of PATH; valid until the next frame
    # `weights` and `floor_weights` [antennas] are the factors that bring each antenna's noise to
    # Reception.noise. `weights` allow for this frame's noise and distortion, and `floor_weights`
    # for the noise floor alone.
    weights: Real
    floor_weights: Real
    # `covariance` [antennas, antennas] is the covariance of the antennas' weighted noise, divided
    # by Reception.noise.
    covariance: Complex


class Antennas:
    """Demodulates each antenna, tracks its noise, and merges the antennas' pilots into one set,
    from which the nodes are kept locked.

    Call `advance` for each frame, and for a frame with samples `hear` and then `measure`.
    """

    def __init__(
        self,
        experiment: Experiment,
        layout: Layout,
        radio: Capabilities,
        demodulate: Demodulator,
        locks: Table,
        noise: NoiseFloor,
        warn: Callable[[str, str], None],
    ) -> None:
        """Prepare for `fc.antennas` antennas. `noise` is the receiver's noise floor, which this
        object keeps at the antennas' common level."""
        count, gate = experiment.fc.antennas, experiment.receiver.gate
        self._layout, self._demodulate, self._noise, self._warn = layout, demodulate, noise, warn
        self._dead_below, self._full_scale = _DEAD * radio.adc_step**2, radio.full_scale
        self.floors = [NoiseFloor(layout, gate, demodulate.quiet_bins) for _ in range(count)]
        self.meters = [ClippingMeter(experiment, layout, radio) for _ in range(count)]
        self._paths = Paths(count, locks, layout, gate)
        self._distortions = [0.0] * count  # the distortion power from each antenna's clipping
        # `_clips_alone` counts, for each antenna, the frames in which it clipped while another did
        # not.
        self._clips_alone = [0] * count
        self._correlation = np.eye(count, dtype=complex)  # the antennas' noise correlation
        self._pilots = np.zeros((count, layout.nodes), complex)
        self._warned: set[tuple[str, int]] = set()  # the (code, antenna) pairs that were warned of
        # `_review_every` is the number of frames between checks for faulty antennas.
        self._review_every = math.ceil(_REVIEW_EVERY / layout.duration)
        ones = np.ones(count)
        self.last = AntennaFrame([], self._paths.table, ones, ones, self._correlation)
        # `watched` is the antenna whose clipping is reported as that of the whole last frame, or
        # None if no antenna clips.
        self.watched: int | None = None
        # These calls only compile the kernels before a radio streams. They change nothing, because
        # no node has joined yet.
        self.advance()
        self._paths.combine(self._pilots, np.zeros(self._pilots.shape), ones)
        self._paths.measure(self._pilots, 1.0, Conditions(0.0, 0.0, 0.0, False, False))
        _covariance(np.zeros((count, 1), np.complex64), ones, self._correlation, 0.0, False)

    def advance(self) -> None:
        """Predict the channel from each node to each antenna for the next frame."""
        self._paths.advance()

    def hear(self, samples: Complex, number: int) -> tuple[Demodulated, bool]:
        """Demodulate frame `number` from its `samples` [antennas, length], and merge the antennas.

        Gives the merged frame, and whether interference has raised its noise. That frame serves
        only to keep the nodes locked: each node's pilot is combined with the best weights for that
        node, and each measure of noise is that of the worst antenna. Its slots and cells are not to
        be read.
        """
        frames = [self._demodulate(row, number) for row in samples]
        alive = [a for a, frame in enumerate(frames) if frame.beside > self._dead_below]
        alive = alive or list(range(len(frames)))
        noises, jammed = self._noises(frames, alive)
        self._add_distortion(samples, alive, noises)
        self._noise.follow([self.floors[a] for a in alive])
        weights, floor_weights = np.zeros((2, len(frames)))
        unused = beside = beside_peak = data_peak = 0.0
        for a in alive:
            frame, share = frames[a], self._noise.power / noises[a]
            weights[a] = math.sqrt(share)
            floor_weights[a] = math.sqrt(self._noise.power / self.floors[a].power)
            unused, beside = max(unused, frame.unused * share), max(beside, frame.beside * share)
            beside_peak = max(beside_peak, frame.beside_peak * share)
            data_peak = max(data_peak, frame.data_peak * share)

        covariance = self._correlation
        if jammed or number % _CORRELATE_EVERY == 0:
            quiet = np.array([frame.quiet for frame in frames]).reshape(len(frames), -1)
            # `memory` is the number of frames over which the noises' correlation is averaged.
            memory = min(_CORRELATION_MEMORY / self._layout.duration, self._noise.frames)
            rate = 1 / (1.5 + memory / _CORRELATE_EVERY)
            relative = weights / math.sqrt(self._noise.power)
            covariance = _covariance(quiet, relative, self._correlation, rate, jammed)
        self.last = AntennaFrame(frames, self._paths.table, weights, floor_weights, covariance)
        self._pilots = np.array([frame.pilots for frame in frames])
        offsets = np.array([frame.timing_offsets for frame in frames])
        pilots, offsets = self._paths.combine(self._pilots, offsets, weights)
        measures = (unused, beside, beside_peak, data_peak)
        return Demodulated(frames[0].slots, pilots, offsets, *measures, frames[0].cells), jammed

    def measure(self, now: Conditions, number: int) -> None:
        """Update the tracked channel to each antenna with the pilots of frame `number`, and now and
        then check for faulty antennas.

        Call this after the locks have been updated.
        """
        self._paths.measure(self._pilots, self._noise.power, now)
        if (number + 1) % self._review_every == 0:
            self._review()

    def _noises(self, frames: list[Demodulated], alive: list[int]) -> tuple[list[float], bool]:
        """Give each antenna's noise power in this frame, in counts^2, and whether the frame is
        jammed by interference.

        Steady interference at only some antennas counts as their noise, and not as jamming.
        """
        loud = [a for a in alive if self.floors[a].is_loud(frames[a])]
        noises = [floor.power for floor in self.floors]
        if not loud:
            return noises, False
        more = {a: self.floors[a].interference(frames[a]) for a in loud}
        if len(loud) == len(alive) or None in more.values():
            return noises, True
        return [noise + (more.get(a) or 0.0) for a, noise in enumerate(noises)], False

    def _add_distortion(self, samples: Complex, alive: list[int], noises: list[float]) -> None:
        """Add each antenna's distortion from clipping to its entry in `noises`, as far as it
        exceeds that of the least distorted antenna.

        If a share q of a slot's values is at the ADC's limit, the slot's mean is wrong by up to
        about q of full scale. Clipping that all antennas share is judged as with one antenna.
        """
        shares = {a: self.meters[a].measure(samples[a]).worst_slot for a in alive}
        if not any(shares.values()) and max(self._distortions) < _FORGOTTEN * min(noises):
            self.watched = None
            return
        kept = 1 - self._layout.duration / _CLIPPING_MEMORY
        for a in range(len(noises)):
            distortion = (shares.get(a, 0.0) * self._full_scale) ** 2
            self._distortions[a] = max(distortion, self._distortions[a] * max(kept, 0.0))
        least, all_clip = min([self._distortions[a] for a in alive]), all(shares.values())
        for a in alive:
            noises[a] += self._distortions[a] - least
            if shares[a] and not all_clip:
                self._clips_alone[a] += 1
        self.watched = (max if all_clip else min)(shares, key=shares.__getitem__)

    def _review(self) -> None:
        """Warn, once, of each antenna that has lately been dead, clipping, noisier or deaf."""
        paths, weights = self._paths.table, self.last.floor_weights
        heard = paths[0]["pilots"] > self._review_every // 2  # whether each node was heard lately
        # `snrs` [antennas, nodes heard] is the mean power of the pilots over that of their noise,
        # so noise alone gives 1.
        snrs = paths["energy"][:, heard] / paths["pilots"][:, heard] * self._layout.codes
        snrs *= weights[:, None] ** 2 / self._noise.power
        paths["energy"], paths["pilots"] = 0.0, 0
        # With a single node, an antenna must be weaker still to count as deaf, because one channel
        # alone often fades by 20 dB at a healthy antenna.
        faint = _DEAF if snrs.shape[1] > 1 else _DEAF / 10
        best = snrs.max(axis=0)
        is_deaf = (snrs < 2 + faint * best).all(axis=1)
        is_deaf &= heard.all() and (best > _CLEAR).any()
        noises = np.array([floor.power for floor in self.floors])
        quietest = noises[~is_deaf & (weights > 0)].min(initial=math.inf)
        for a, weight in enumerate(weights.tolist()):
            if not weight:
                self._warn_once(
                    "dead_antenna", a, "gives no signal and no noise, so it is not used"
                )
            elif self._clips_alone[a] > self._review_every // 4:
                text = f"clips, so it is weighted down. {self.meters[a].remedy()}"
                self._warn_once("clipping_antenna", a, text)
            elif heard.all() and noises[a] > _NOISIER * quietest:
                more = 10 * math.log10(noises[a] / quietest)
                text = f"has {more:.0f} dB more noise than another, so it is weighted down"
                self._warn_once("noisy_antenna", a, f"{text}. Look for interference near it")
            elif is_deaf[a]:
                text = "hears next to nothing of any node, so it adds nothing. Check its cable"
                self._warn_once("dead_antenna", a, text)
        self._clips_alone = [0] * len(weights)

    def _warn_once(self, code: str, antenna: int, text: str) -> None:
        """Report a warning about an antenna, unless it has been reported before.

        The text numbers antennas from 1, as in RX1 and RX2.
        """
        if (code, antenna) not in self._warned:
            self._warned.add((code, antenna))
            self._warn(code, f"antenna {antenna + 1} {text}")


@kernel
def _covariance(
    quiet: Complex, weights: Real, correlation: Complex, rate: float, jammed: bool
) -> Complex:
    """Give the covariance [antennas, antennas] of the antennas' weighted noise, scaled so that the
    usual noise has a variance of 1.

    `quiet` [antennas, values] holds noise alone. The covariance of a `jammed` frame is measured on
    those values. For any other frame it is the running mean `correlation`, which is updated with
    the weight `rate`.
    """
    count = len(weights)
    measured = np.zeros((count, count), np.complex128)
    for a in range(count):
        for b in range(a + 1):
            total = 0j
            for k in range(quiet.shape[1]):
                total += quiet[a, k] * quiet[b, k].conjugate()
            measured[a, b] = total * (weights[a] * weights[b] / quiet.shape[1])
            measured[b, a] = measured[a, b].conjugate()
    for a in range(count):
        measured[a, a] = max(measured[a, a].real, 1.0)
    if jammed:
        return measured
    for a in range(count):
        for b in range(count):
            if a != b:
                share = measured[a, b] * (1 / math.sqrt(measured[a, a].real * measured[b, b].real))
                correlation[a, b] += rate * (share - correlation[a, b])
    return correlation
