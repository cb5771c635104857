"""Reading one radio's samples at another radio's sampling instants."""

import math
from collections.abc import Callable

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel

Fetch = Callable[[int, int], Complex]  # (first index, end index) -> complex64 samples

_TAPS = 20
_PHASES = 2048
# This many consecutive output samples share one fractional delay. At a clock skew of 200 ppm, the
# resulting error is 53 dB below the signal.
_RUN = 16


def _windowed_sinc() -> Real:
    """Design the resampler's windowed-sinc filters, one for each fractional delay, as float32
    [delays, taps].
    """
    x = np.arange(_PHASES)[:, None] / _PHASES + (_TAPS // 2 - 1) - np.arange(_TAPS)
    return (np.sinc(x) * np.cos(np.pi * x / (_TAPS + 2)) ** 2).astype(np.float32)


_FILTERS = _windowed_sinc()


def resample(
    fetch: Fetch, start: float, step: float, count: int, out: Complex | None = None
) -> Complex:
    """Interpolate the signal at the positions start + step * n, giving [count] samples.

    `step` must be near 1, and `count` a multiple of 16. The polyphase filter is flat to 0.4 of the
    sample rate.
    """
    if out is None:
        out = np.empty(count, np.complex64)
    first = math.floor(start) - _TAPS // 2
    samples = fetch(first, math.ceil(start + step * len(out)) + _TAPS // 2 + 2)
    _interpolate(samples, _FILTERS, float(start - first), float(step), out)
    return out


@kernel
def _interpolate(samples: Complex, filters: Real, start: float, step: float, out: Complex) -> None:
    # The filter's taps are real, so I and Q are filtered as one array of floats. The indices are
    # unsigned, so that the compiler can vectorise the loop.
    x, y = samples.view(np.float32), out.view(np.float32)
    for run in range(len(out) // _RUN):
        position = start + step * run * _RUN + (step - 1) * (_RUN - 1) / 2
        whole, phase = divmod(int(position * _PHASES + 0.5), _PHASES)
        source, row = 2 * (whole - _TAPS // 2 + 1), np.uint64(phase)
        for n in range(2 * _RUN):
            total = np.float32(0)
            for tap in range(_TAPS):
                total += filters[row, tap] * x[np.uint64(source + n + 2 * tap)]
            y[np.uint64(2 * _RUN * run + n)] = total


def resample_band(
    fetch: Fetch, start: float, step: float, count: int, low: float, high: float
) -> Complex:
    """Give `count` samples of the signal at the positions start + step * n, keeping only the band
    from `low` to `high` cycles a sample.

    This is slower than `resample`, but works for any `step`.
    """
    margin, finer = 256, 16
    first = int(start) - margin
    samples = fetch(first, int(start + step * count) + margin).astype(complex)
    # The input's ends are tapered, so that cutting it off causes no ringing in the result.
    taper = np.hanning(margin)[: margin // 2]
    samples[: len(taper)] *= taper
    samples[-len(taper) :] *= taper[::-1]
    frequency = np.fft.fftfreq(len(samples))
    spectrum = np.fft.fft(samples)
    kept = np.flatnonzero((frequency >= low) & (frequency <= high))
    if not len(kept):
        return np.zeros(count, np.complex64)
    # The band that is kept is shifted to zero frequency, interpolated on a fine grid, and shifted
    # back. That needs a far smaller FFT than the whole band would.
    bins = np.rint(frequency[kept] * len(samples)).astype(int)
    centre, size = int(bins.mean()), finer * len(kept)
    fine = np.zeros(size, complex)
    fine[bins - centre] = spectrum[kept]
    where = (start - first + step * np.arange(count)) / len(samples)
    signal = np.interp(where * size, np.arange(size), np.fft.ifft(fine) * size / len(samples))
    return (signal * np.exp(2j * np.pi * centre * where)).astype(np.complex64)
