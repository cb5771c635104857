"""The spectrum and the clipping of received samples, for the check, the scope and a failed run."""

from typing import Any

import numpy as np

from hil import plotting
from testbed import burst
from testbed.arrays import Complex, Real
from testbed.experiment.schema import Air
from testbed.frame import IF
from testbed.radio.capabilities import Capabilities

BINS = 1024
FREQUENCIES = np.fft.fftshift(np.fft.fftfreq(BINS))  # each bin's frequency, in cycles a sample
_WINDOW = np.hanning(BINS) / np.linalg.norm(np.hanning(BINS))


def spectrogram(samples: Complex, radio: Capabilities) -> Real:
    """Give the power spectra of half-overlapping windows of `samples`, as [windows, BINS] in ADC
    counts squared.

    They are scaled so that white noise shows its variance in each bin.
    """
    padded = np.pad(samples, (0, max(0, BINS - len(samples))))
    pieces = np.lib.stride_tricks.sliding_window_view(padded, BINS)[:: BINS // 2]
    # A tiny floor keeps the level in dB finite for a radio that gives only zeros.
    floor = 1e-6 * radio.adc_step**2
    return np.fft.fftshift(abs(np.fft.fft(pieces * _WINDOW)) ** 2, axes=1) + floor


def dbfs(spectrum: Real, radio: Capabilities) -> Real:
    """Convert a spectrum in counts^2 to dB relative to a full-scale tone."""
    return 10 * np.log10(spectrum / BINS / radio.full_scale**2)


def clipped_share(samples: Complex, radio: Capabilities) -> float:
    """The share of the I and Q values that are at the ADC's limit."""
    return float(np.mean(clips(samples, radio))) if len(samples) else 0.0


def clips(samples: Complex, radio: Capabilities) -> np.ndarray:
    """Give a mask of the I and Q values that are at the ADC's limit, as [2 * samples]."""
    return abs(samples.view(np.float32)) >= radio.clip_level


def label_spectrum(panels: Any, air: Air) -> None:
    """Label a column of spectrum plots, whose x axis is in kHz, and shade the bands that the nodes
    use.
    """
    bands = (
        ("joining bursts", burst.BAND, plotting.PALE_GREY),
        ("frames", (IF - 1 / air.slot, IF + 1 / air.slot), plotting.PALE_BLUE),
    )
    for name, band, colour in bands:
        khz, above = np.array(band) * air.sample_rate / 1e3, panels[0].get_xaxis_transform()
        panels[0].text(khz.mean(), 1.01, name, transform=above, ha="center", va="bottom")
        for axes in panels:
            axes.axvspan(*khz, color=colour, lw=0, zorder=0)
            axes.set(xmargin=0, ylabel="dBFS in a bin")
    panels[-1].set_xlabel(f"kHz from {air.carrier / 1e6:g} MHz")
