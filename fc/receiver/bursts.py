"""Finds joining bursts in the received stream, and from them a node's timing and frequency."""

import math
from collections import deque
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from testbed import burst
from testbed.arrays import Complex
from testbed.frame import IF, Layout, oscillator
from testbed.link.messages import Burst

_WINDOW = 3 * burst.LENGTH  # samples that are searched for bursts at a time
# The search window moves on by `_HOP` samples. Successive windows then overlap by a whole burst, so
# none is missed.
_HOP = _WINDOW - burst.LENGTH - 64
_BINS = _WINDOW // burst.CHIP  # the FFT bins that are kept around a burst's tone
_THINNING = burst.CHIP // 2  # the number of samples between the lags of the coarse correlation
_BAND = 96  # FFT bins in each band of the tone search; a band has one noise level and tone
# A burst's tone must have this many times the median power of the bins near it.
_TONE_CONTRAST = 12.0
_MOST_TONES = 8
# A burst's code must match with at least this squared correlation coefficient. Noise gives about
# 0.01.
_LEAST_MATCH = 0.14
# A burst may wait for this many samples in a transmit queue that the fusion center does not know
# of. A USRP's holds 60,000, and a network before the radio adds more.
_LONGEST_QUEUE = 150_000
_KEPT = 3  # the least number of each node's latest announced bursts that are searched for
# If a node's earlier bursts may still be in its transmit queue, up to `_MOST_QUEUED` of its
# announced bursts are searched for.
_MOST_QUEUED = burst.TOKENS // 2
# A node's frequency from its bursts is good enough once its standard deviation is under this many
# cycles a frame. The bursts must do that well, because pilots come once a frame and cannot tell
# apart two frequencies that differ by one cycle a frame.
_UNAMBIGUOUS = 0.11
# The receiver keeps this many seconds of samples, so that it can still search for a burst whose
# announcement came over the link after the burst itself.
_LOOK_BACK = 0.2
_MOST_KEPT = 1 << 22  # the most samples that are kept for a late search
# After this many joining bursts, their mean frequency is used however uncertain it is.
_MOST_POOLED = 5


class Fix(NamedTuple):
    """A node's timing and frequency relative to the fusion center, as measured from its burst."""

    node: int
    epoch: int
    sample: float  # the node's sample that arrives at the fusion center's sample `at`
    at: int
    ratio: float  # the node's sample rate over the fusion center's
    carrier: float  # the node's digital carrier that arrives at the IF, in cycles a node sample
    deviation: float  # the standard deviation of the measured frequency, in cycles a sample

    def index_at(self, sample: float) -> float:
        """Give the index of the node's sample that arrives at the fusion center's `sample`."""
        return self.sample + (sample - self.at) * self.ratio


class _Pool(NamedTuple):
    """A node's clock frequency over the fusion center's, averaged over its joining bursts so
    far.
    """

    ratio: float
    deviation: float  # the standard deviation of the node's frequency, in cycles a sample
    bursts: int = 1


def look_back(sample_rate: float) -> float:
    """Give the most seconds by which a node's message that announces a joining burst may come after
    the burst itself.
    """
    return min(_LOOK_BACK, _MOST_KEPT / sample_rate)


class BurstSearch:
    """Searches the stream for the bursts that the nodes have announced over the link."""

    def __init__(self, layout: Layout) -> None:
        air = layout.air
        self._enough = _UNAMBIGUOUS / layout.length
        # `_pools` holds the clock ratio averaged over each node's bursts, by node and epoch. A
        # node's epoch counts the times that it has given up a lock or a search.
        self._pools: dict[tuple[int, int], _Pool] = {}
        self._unsearched = 0  # the number of samples received since the last search
        self._lo = air.carrier / air.sample_rate  # the carrier, in cycles a sample
        # `_patience` is how many samples an announced burst is looked for. A burst is announced
        # when it is queued, and may then wait in the transmit and the receive queue.
        queued = (air.tx_buffers + air.rx_buffers + 4) * air.block
        self._patience = max(queued, _LONGEST_QUEUE) + _WINDOW
        # `_announced` holds each node's bursts, with the sample at which each was announced.
        self._announced: dict[int, deque[tuple[Burst, int]]] = {}
        self._length, self._queue = layout.length, (air.tx_buffers - 1) * air.block
        # `_kept` is how many past samples are kept, to search for a burst that is announced late.
        self._kept = int(look_back(air.sample_rate) * air.sample_rate)
        self._recent: deque[Complex] = deque(maxlen=(_WINDOW + self._kept) // layout.length + 2)
        self._end = 0  # the number of samples received so far

    def expect(self, node: int, message: Burst) -> None:
        """Look out for a burst that a node says it has queued."""
        waiting = self._announced.setdefault(node, deque(maxlen=_MOST_QUEUED))
        if waiting and waiting[-1][0].epoch != message.epoch:
            waiting.clear()
        waiting.append((message, self._end))
        while len(waiting) > _KEPT and waiting[0][1] < self._end - _LONGEST_QUEUE:
            waiting.popleft()
        # Earlier samples are searched again, because on a slow link the burst may have come before
        # its announcement. The search goes back only to when the Search message that the burst
        # answers was sent, plus the delay of the node's queue.
        if message.asked is not None:
            since = self._end - (message.asked + 1) * self._length - self._queue
            self._unsearched = max(self._unsearched, min(since, self._kept))

    def forget(self, node: int) -> None:
        """Stop looking for a node's bursts, and discard what its earlier ones showed."""
        self._announced.pop(node, None)
        self._pools = {key: pool for key, pool in self._pools.items() if key[0] != node}

    def __call__(self, samples: Complex) -> list[Fix]:
        """Take the next frame's samples, and give the timing and frequency (a Fix) of each node
        whose burst has now been found.

        `samples` is [length] or [antennas, length]. A burst counts at whichever antenna hears it.
        """
        self._recent.append(samples)
        self._end += self._length
        self._unsearched = self._unsearched + self._length if self._announced else 0
        # The search for bursts waits until a burst's length of new samples has come, because it
        # costs the same however few are new.
        if self._unsearched < burst.LENGTH:
            return []
        new, self._unsearched = self._unsearched, 0
        recent = list(islice(reversed(self._recent), (new + _WINDOW) // self._length + 1))
        silence = np.zeros((*samples.shape[:-1], new + _WINDOW), np.complex64)
        stream = np.atleast_2d(np.concatenate([silence, *reversed(recent)], axis=-1))
        fixes, end = [], stream.shape[1]
        for back in reversed(range(0, new, _HOP)):
            windows = stream[:, end - back - _WINDOW : end - back]
            fixes += self._search(windows, self._end - back - _WINDOW)
        expired = self._end - self._patience
        for node in [n for n, waiting in self._announced.items() if waiting[-1][1] < expired]:
            del self._announced[node]
        return fixes

    def _search(self, windows: Complex, first: int) -> list[Fix]:
        """Look for announced bursts in `windows` [antennas, _WINDOW], from sample `first` on."""
        spectra, fixes = [np.fft.fft(window) for window in windows], []
        tones = [(*tone, a) for a, spectrum in enumerate(spectra) for tone in _tones(spectrum)]
        # The clearest tones are tried first, so that a burst is measured at the antenna that hears
        # it best.
        for _, tone, antenna in sorted(tones, key=lambda x: -x[0]):
            window, spectrum = windows[antenna], spectra[antenna]
            wanted = [(n, b) for n, waiting in self._announced.items() for b, _ in waiting]
            if not wanted:
                break
            codes = np.array([_code_spectrum(n, b.token % burst.TOKENS) for n, b in wanted])
            best, start, match = _best_code(spectrum, tone, codes)
            node, message = wanted[best]
            wave = burst.waveform(node, message.token)
            found = _refine(window, start, tone / _WINDOW, wave) if match > _LEAST_MATCH else None
            if not found:
                continue
            pool = self._pool(node, message, *found[1:])
            if pool.deviation <= self._enough or pool.bursts >= _MOST_POOLED:
                fixes.append(self._fix(node, message, first + found[0], pool))
                self.forget(node)
            # The frequency needs more bursts. Only later ones are looked for, so that this burst is
            # not counted twice.
            else:
                later = [x for x in self._announced.pop(node) if x[0].token > message.token]
                if later:
                    self._announced[node] = deque(later, maxlen=_MOST_QUEUED)
        return fixes

    def _pool(self, node: int, message: Burst, frequency: float, deviation: float) -> _Pool:
        """Average a burst's frequency with the node's earlier bursts, and give the result. The
        average starts afresh if the frequency has moved in between."""
        # One crystal drives the node's LO and its samples, so the error of its carrier also
        # gives the error of its sample rate.
        new = _Pool((self._lo + frequency) / (self._lo + message.frequency), deviation)
        if old := self._pools.get((node, message.epoch)):
            apart, variance = new.ratio - old.ratio, old.deviation**2 + deviation**2
            if (apart * self._lo) ** 2 < 25 * variance:
                ratio = old.ratio + apart * old.deviation**2 / variance
                new = _Pool(ratio, old.deviation * deviation / math.sqrt(variance))
        new = self._pools[node, message.epoch] = new._replace(bursts=old.bursts + 1 if old else 1)
        return new

    def _fix(self, node: int, message: Burst, start: float, pool: _Pool) -> Fix:
        """Give a node's timing and frequency, from its burst that began at the fusion center's
        sample `start`.
        """
        ratio, deviation, _ = pool
        at = round(start) + burst.MIDDLE
        index = message.index + burst.MIDDLE + (round(start) - start) * ratio
        return Fix(
            node, message.epoch, index, at, ratio, (self._lo + IF) / ratio - self._lo, deviation
        )


def _tones(spectrum: Complex) -> list[tuple[float, int]]:
    """Find the tones of possible joining bursts in a `spectrum`, with the clearest first.

    Each is given as its power over the noise's, and its bin as counted from zero frequency.
    """
    low = round(burst.BAND[0] * _WINDOW)
    bands = round((burst.BAND[1] - burst.BAND[0]) * _WINDOW / _BAND)
    power = np.square(abs(spectrum[low - 1 : low + bands * _BAND + 1]))
    banded = power[1:-1].reshape(bands, _BAND)
    peaks = banded.argmax(axis=1) + np.arange(bands) * _BAND + 1
    median = np.partition(banded, _BAND // 2, axis=1)[:, _BAND // 2]
    contrast = power[peaks] / np.maximum(median, max(float(np.median(median)), 1e-30))
    contrast[(power[peaks] < power[peaks - 1]) | (power[peaks] < power[peaks + 1])] = 0
    order = np.argsort(-contrast)[:_MOST_TONES]
    return [
        (float(contrast[i]), low - 1 + int(peaks[i])) for i in order if contrast[i] > _TONE_CONTRAST
    ]


def _around(spectrum: Complex, centre: int) -> Complex:
    """The _BINS bins of `spectrum` around the bin `centre`."""
    return spectrum.take(np.arange(centre - _BINS // 2, centre + _BINS // 2), mode="wrap")


@lru_cache(maxsize=1024)
def _code_spectrum(node: int, token: int) -> Complex:
    """Give the frequency response [_BINS] of the matched filter for a burst's code, with unit
    energy.
    """
    spectrum = _around(np.fft.fft(burst.waveform(node, token)[burst.TONE :], _WINDOW), 0)
    return spectrum.conj() / np.linalg.norm(spectrum)


def _best_code(spectrum: Complex, tone: int, codes: Complex) -> tuple[int, int, float]:
    """Find which of the burst `codes` best matches the signal after the tone at the bin `tone`.

    Gives the code's row, the sample at which the burst starts, and the squared correlation
    coefficient.
    """
    band, lags, span = _around(spectrum, tone), _WINDOW // _THINNING, burst.CODE // _THINNING
    # Only the lags at which the whole burst lies inside the window are searched.
    first, end = burst.TONE // _THINNING + 2, lags - span - 2
    energy = np.cumsum(np.square(abs(np.fft.ifft(band, lags))), dtype=float)
    under_code = energy[first + span : end + span] - energy[first:end]
    match = np.square(abs(np.fft.ifft(codes * band, lags)[:, first:end])) * lags
    match /= under_code + 1e-3 * energy[-1] + 1e-30
    row, lag = divmod(int(match.argmax()), end - first)
    return row, (first + lag) * _THINNING - burst.TONE, float(match[row, lag])


def _refine(
    window: Complex, start: int, frequency: float, wave: Complex
) -> tuple[float, float, float] | None:
    """Refine a burst's rough `start` and `frequency`. Gives the start in samples, and the frequency
    and its standard deviation in cycles a sample.

    The result is None if the tone and the code differ too much in strength to be one burst.
    """
    reach, parts = _THINNING, 32
    near = window[start - reach : start + burst.LENGTH + reach]
    near = near * oscillator(-frequency, 0.0, len(near))
    # Timing and frequency are estimated in turn, twice, because each improves the other.
    for _ in range(2):
        code = abs(np.correlate(near[burst.TONE :], wave[burst.TONE :]))
        lag = int(code.argmax())
        sums = (near[lag : lag + burst.LENGTH] * wave.conj()).reshape(parts, -1).sum(axis=1)
        fine = np.fft.fftshift(abs(np.fft.fft(sums, 32 * parts)))
        error = (_peak(fine) / len(fine) - 0.5) * parts / burst.LENGTH
        near *= oscillator(-error, 0.0, len(near))
        frequency += error
    in_tone, in_code = abs(sums.reshape(2, -1).sum(axis=1))
    if not 0.5 * in_code < in_tone < 2 * in_code:
        return None
    # The frequency's standard deviation is taken from the Cramer-Rao bound, with everything that
    # the burst does not explain counted as noise.
    deviation = math.sqrt(6 * float(sums.var() / abs(sums.mean()) ** 2) / parts) / math.tau
    return start - reach + _peak(code), frequency, deviation / burst.LENGTH


def _peak(values: np.ndarray) -> float:
    """Give the fractional index of the peak of `values`, by parabolic interpolation."""
    i = min(max(int(values.argmax()), 1), len(values) - 2)
    left, top, right = values[i - 1 : i + 2].tolist()
    bend = 2 * top - left - right
    return i + (min(max((right - left) / (2 * bend), -1), 1) if bend > 0 else 0.0)
