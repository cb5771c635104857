"""Reading one radio's samples at another radio's sampling instants."""

from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.arrays import Complex, Real

Fetch = Callable[[int, int], Complex]  # (first index, end index) -> complex64 samples

CHUNK = 16  # outputs that share a row of the matrix product
_TAPS = 20
_PHASES = 2048
_SPAN = _TAPS + CHUNK - 1
_MOST_DRIFT = 0.25  # samples over one piece, for a quadratic in the delay to hold to -55 dB


def resample(fetch: Fetch, start: float, step: float, count: int) -> Complex:
    """[count]: the signal at start + step * n, for a step near 1 and whole CHUNKs.

    A Farrow filter: the fractional delay is fixed at its mid-piece value, and its drift is
    made up from the filter's first two derivatives. Flat to 0.4 of the sample rate.
    """
    drift = float(step - 1) * count
    if abs(drift) > _MOST_DRIFT and count > CHUNK:
        half = count // (2 * CHUNK) * CHUNK
        rest = resample(fetch, start + step * half, step, count - half)
        return np.concatenate([resample(fetch, start, step, half), rest])
    whole, phase = divmod(round((start + drift / 2) * _PHASES), _PHASES)
    terms = 1 if abs(drift) < 1e-3 else 2 if abs(drift) < 0.1 else 3
    first, chunks = whole - _TAPS // 2 + 1, count // CHUNK
    samples = fetch(first, first + count + _TAPS - 1)
    windows = np.ndarray((_SPAN, chunks), np.complex64, samples, 0, (8, 8 * CHUNK)).copy()
    taps, band = _tables()
    matrix = taps[phase, :terms].take(band, axis=1).reshape(terms * CHUNK, _SPAN)
    parts = (matrix @ windows.view(np.float32)).reshape(terms, CHUNK, 2 * chunks)
    out, delay = parts[-1], _centred_ramp(chunks) * drift
    for term in range(terms - 2, -1, -1):
        out *= delay
        out += parts[term]
    return out.view(np.complex64).T.reshape(count)


def resample_band(
    fetch: Fetch, start: float, step: float, count: int, low: float, high: float
) -> Complex:
    """The same for any step, keeping only `low` to `high` cycles a sample. Slow."""
    margin, finer = 256, 16
    first = int(start) - margin
    samples = fetch(first, int(start + step * count) + margin).astype(complex)
    taper = np.hanning(margin)[: margin // 2]  # or the cut ends would ring into the result
    samples[: len(taper)] *= taper
    samples[-len(taper) :] *= taper[::-1]
    frequency = np.fft.fftfreq(len(samples))
    spectrum = np.fft.fft(samples)
    kept = np.flatnonzero((frequency >= low) & (frequency <= high))
    if not len(kept):
        return np.zeros(count, np.complex64)
    # Only the kept band needs the fine grid: shift it to zero, and back after interpolating.
    bins = np.rint(frequency[kept] * len(samples)).astype(int)
    centre, size = int(bins.mean()), finer * len(kept)
    fine = np.zeros(size, complex)
    fine[bins - centre] = spectrum[kept]
    where = (start - first + step * np.arange(count)) / len(samples)
    signal = np.interp(where * size, np.arange(size), np.fft.ifft(fine) * size / len(samples))
    return (signal * np.exp(2j * np.pi * centre * where)).astype(np.complex64)


@cache
def _tables() -> tuple[Real, np.ndarray]:
    """Taps [phase, term, tap] with a zero after the last, and the band matrix's index into them."""

    def kernel(x: Real) -> Real:
        return np.sinc(x) * np.cos(np.pi * x / (_TAPS + 2)) ** 2

    x = np.arange(_PHASES)[:, None] / _PHASES + (_TAPS // 2 - 1) - np.arange(_TAPS)
    d = 0.05
    before, here, after = kernel(x - d), kernel(x), kernel(x + d)
    terms = [here, (after - before) / (2 * d), (after - 2 * here + before) / (2 * d * d)]
    taps = np.pad(np.stack(terms, axis=1), ((0, 0), (0, 0), (0, 1))).astype(np.float32)
    band = np.arange(_SPAN) - np.arange(CHUNK)[:, None]
    return taps, np.where((band >= 0) & (band < _TAPS), band, _TAPS)


@cache
def _centred_ramp(chunks: int) -> Real:
    ramp = np.repeat((np.arange(chunks) + 0.5) / chunks - 0.5, 2)
    return np.tile(ramp, (CHUNK, 1)).astype(np.float32)
