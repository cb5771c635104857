"""Each node's pilots as arrays over the frames, and the coherence that those pilots show."""

import math
from typing import NamedTuple

import numpy as np

from hil.lab.check import stability
from hil.lab.check.sequence import Pilot
from testbed.arrays import Complex, Real
from testbed.frame import IF, Layout

LEAST_PILOTS = 20  # No figure is computed from fewer pilots than this.
_BEFORE_LOSS = 2  # So many frames before a lost lock are left out, as they may have slipped.
_MOST_NOISE = 0.5  # rad^2: the most phase noise of a pilot that the coherence is corrected for


class Track(NamedTuple):
    """One node's `Pilot` fields as arrays [frames], which are NaN where it had no pilot."""

    channel: Complex
    ratio: Real
    precompensation: Complex
    gain: Complex
    variance: Real
    phase_noise: float = 1.0  # rad^2: the variance that the receiver's noise gives a pilot's phase
    combining: Complex | None = None  # each `Pilot.combining`; None for made-up pilots

    @classmethod
    def of(cls, pilots: list[Pilot], frames: range) -> "Track":
        """Arrange the pilots that can be relied on by their frames."""
        table = np.full((len(frames), 6), np.nan, complex)
        # A neighbour that cannot hold its lock makes the receiver distrust most frames, although
        # few of them are harmed. The distrusted frames are then used as well.
        trusted = [pilot for pilot in pilots if pilot.trusted]
        for pilot in trusted if len(trusted) > 0.8 * len(pilots) else pilots:
            table[pilot.frame - frames.start] = pilot[1:7]
        held = {pilot.frame - frames.start for pilot in pilots}
        for last in [frame for frame in held if frame + 1 not in held]:
            table[max(0, last + 1 - _BEFORE_LOSS) : last + 1] = np.nan
        channel, ratio, precompensation, gain, variance, combining = table.T
        return cls(channel, ratio.real, precompensation, gain, variance.real, combining=combining)

    @property
    def has_pilots(self) -> bool:
        """Whether there are enough pilots to compute a figure from."""
        return bool(np.isfinite(self.channel).sum() >= LEAST_PILOTS)

    def magnitudes(self) -> Real:
        """Give the pilots' magnitudes [frames] through the combiner that the data is read with."""
        return abs(self.channel if self.combining is None else self.channel * self.combining)

    def frequency(self, layout: Layout) -> Real:
        """Give the node's fractional frequency offset from the fusion center, [frames - 1]."""
        cycles = (layout.air.carrier + IF * layout.air.sample_rate) * layout.duration
        ratio = self.ratio[1:]
        return ratio - 1 + ratio * stability.phase_steps(self.channel) / (math.tau * cycles)

    def residuals(self, layout: Layout) -> Complex:
        """Give the phase that the pre-compensation left, as unit phasors [frames - 1].

        The channel's phase at the middle of the data is interpolated between two frames' pilots.
        """
        back = layout.pilot_lag / layout.duration  # frames from the data to the pilots
        phase = np.angle(self.channel[1:]) - back * stability.phase_steps(self.channel)
        if self.combining is not None:
            phase += np.angle(self.combining[1:])
        return np.exp(1j * phase) * self.precompensation[1:]

    def residual_noise(self, layout: Layout) -> float:
        """Give the variance in rad^2 that the noise of the two pilots adds to each residual."""
        back = layout.pilot_lag / layout.duration
        return min(self.phase_noise, _MOST_NOISE) * (back**2 + (1 - back) ** 2)


def coherence(tracks: list[Track], residuals: list[Complex], layout: Layout) -> float | None:
    """Estimate the coherence with which the data arrive, from each node's residuals [frames - 1].

    Gives None if there are too few pilots.
    """
    if not all(track.has_pilots for track in tracks):
        return None
    arrivals = [
        np.nanmean(track.magnitudes()) * residual * track.gain[1:]
        for track, residual in zip(tracks, residuals, strict=True)
    ]
    z = np.nan_to_num(np.array(arrivals))
    z = z[:, np.count_nonzero(z, axis=0) >= min(2, len(tracks))]
    if z.shape[1] < LEAST_PILOTS:
        return None
    # Noise on the pilots adds to the measured phase error but does not affect the real signals, so
    # it is not counted as lost coherence.
    blur = np.exp([[track.residual_noise(layout) / 2] for track in tracks])
    power = abs((z * blur).sum(axis=0)) ** 2 - (abs(z) ** 2 * (blur**2 - 1)).sum(axis=0)
    return min(1.0, float(np.mean(power / abs(z).sum(axis=0) ** 2)))
