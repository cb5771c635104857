"""Measures the noise and each node's amplitude from raw samples. This needs no lock, so a node
that cannot lock for another reason is not mistaken for a weak one."""

import math

import numpy as np

from hil.runs.views.spectrum import BINS, FREQUENCIES, clips
from testbed import burst
from testbed.arrays import Complex, Real
from testbed.frame import IF
from testbed.radio.capabilities import Capabilities

_TONE_BINS = 5  # the number of FFT bins that a burst's tone covers
_CLEAR = 9.0  # A tone counts as present if its power is so many times that of the noise.
_FAINT = 22.0  # the least ratio of tone to noise in one bin of `_faint_tone`'s transform
# Power is measured in pieces of this many samples, so that even a frame's pilots fill two pieces.
_SHORT = 128
_NEAR_IF = abs(FREQUENCIES - IF) < 0.02  # the bins around the frequency at which frames arrive


def noise_at_if(silent: Real) -> tuple[float, float]:
    """Give the noise's variance near the IF, and the strongest bin there in dB over the median.

    `silent` is the spectrum [BINS] with all nodes silent, in counts^2.
    """
    near = silent[_NEAR_IF]
    return float(np.median(near)), 10 * math.log10(near.max() / np.median(silent))


def amplitude(samples: Complex, pieces: Real, silent: Real, radio: Capabilities) -> float | None:
    """Give the amplitude of a lone node's signal in ADC counts, or None if it does not show.

    `pieces` is the spectrogram of `samples`, and `silent` the spectrum without the node.
    """
    short = samples[: len(samples) // _SHORT * _SHORT].reshape(-1, _SHORT)
    if not len(short):
        return None
    clipping = clips(short, radio).mean(axis=1)
    # Only pieces in the middle of a clipped stretch count, as those at its ends are partly silent.
    amid = clipping[1:-1][(clipping[:-2] > 0.3) & (clipping[2:] > 0.3)]
    if len(amid):
        # A sine of amplitude A lies inside +-L for the share (2 / pi) asin(L / A) of the time.
        inside = max(1 - float(amid.mean()), 1 / _SHORT)
        return radio.full_scale / math.sin(math.pi / 2 * inside)
    loudest, quiet = float(np.mean(abs(short) ** 2, axis=1).max()), float(silent.mean())
    # A loud signal is measured by its total power, which is right however far a poor clock smears
    # the tone.
    if loudest > 8 * quiet:
        return math.sqrt(loudest - quiet)

    def tones(spectra: Real) -> Real:
        """Give the power of a tone at each frequency of the band in which nodes join."""
        band = spectra[..., (burst.BAND[0] < FREQUENCIES) & (burst.BAND[1] > FREQUENCIES)]
        return np.lib.stride_tricks.sliding_window_view(band, _TONE_BINS, axis=-1).sum(axis=-1)

    heard, noise = tones(pieces), tones(silent)
    excess = np.where(heard > _CLEAR * noise, heard - noise, 0).max(axis=1)
    if excess.any() and np.quantile(excess[excess > 0], 0.7) > 2 * _CLEAR * np.median(noise):
        return math.sqrt(np.quantile(excess[excess > 0], 0.7) / BINS)
    return _faint_tone(samples, silent)


def _faint_tone(samples: Complex, silent: Real) -> float | None:
    """Find a faint burst's amplitude with a matched filter at every time and frequency."""
    if len(samples) < burst.TONE:
        return None
    pieces = np.lib.stride_tricks.sliding_window_view(samples, burst.TONE)[:: burst.TONE // 8]
    frequencies = np.fft.fftfreq(2 * burst.TONE)
    band = (burst.BAND[0] < frequencies) & (frequencies < burst.BAND[1])
    power = abs(np.fft.fft(pieces, len(frequencies))[:, band]) ** 2 / burst.TONE
    floor = np.interp(frequencies[band], FREQUENCIES, np.maximum(silent, np.median(silent)))
    best = np.where(power > _FAINT * floor, power - floor, 0).max(axis=1)
    peaks = best[1:-1][(best[1:-1] > best[:-2]) & (best[1:-1] > best[2:])]
    return math.sqrt(np.median(peaks) / burst.TONE) if len(peaks) else None
