"""Simulates echoes and the radios' filters, which shape a wide band and hardly affect a
narrow one.
"""

import math
from functools import lru_cache

import numpy as np

from hil.sim.resample import Fetch
from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment
from testbed.seeds import antenna_stream

_PHASES = 1024  # the number of fractional delays for which a filter is tabulated
_REACH = 28  # samples on either side of the peak of both radios' joint impulse response
_RUN = 16  # how many consecutive output samples share one fractional delay


def filter_response(cycles: Real) -> Real:
    """Give the magnitude of pyadi-iio's FIR: flat to 0.45 cycles a sample, and -6 dB at 0.5."""
    return np.cos(np.pi / 2 * np.clip((abs(cycles) - 0.45) / 0.1, 0, 1)) ** 2


class Path:
    """The frequency response of the echoes and the radios' filters between one node and one of the
    fusion center's antennas.

    Fading is not included.
    """

    def __init__(self, experiment: Experiment, node: int, antenna: int = 0) -> None:
        echoes = experiment.simulator.echoes
        turns = antenna_stream(experiment.seed, antenna, "echoes", node).random(len(echoes))
        self._gains = np.exp(2j * np.pi * turns) * [10 ** (-echo.level / 20) for echo in echoes]
        self._delays = np.array([echo.delay for echo in echoes]) * experiment.air.sample_rate
        self._past = _REACH + math.ceil(self._delays.max(initial=0.0))
        self._filters = lru_cache(maxsize=2)(self._design)

    def response(self, cycles: Real) -> Complex:
        """Give the complex frequency response of the direct path plus the echoes.

        `cycles` are the frequencies from the carrier, in cycles a sample.
        """
        return 1 + np.exp(-2j * np.pi * np.multiply.outer(cycles, self._delays)) @ self._gains

    def resample(
        self, fetch: Fetch, start: float, step: float, offset: float, out: Complex
    ) -> None:
        """Fill `out` with the sender's signal at the positions start + step * n, after both radios'
        filters and the echoes.

        The sender's carrier lies `offset` cycles a sample above the receiver's.
        """
        first = math.floor(start) - self._past
        samples = fetch(first, math.ceil(start + step * len(out)) + _REACH + 2)
        parts = (np.ascontiguousarray(samples.real), np.ascontiguousarray(samples.imag))
        _convolve(*parts, self._filters(round(offset, 3)), start % 1, step, out)

    def _design(self, offset: float) -> Complex:
        """[phases, taps]: the whole path's impulse response, sampled at each fractional delay."""
        taps = self._past + _REACH
        period = 1 << (2 * taps).bit_length()
        bins = np.arange(-period, period)
        sent = bins / period
        spectrum = np.zeros(period * _PHASES, complex)
        spectrum[bins] = filter_response(sent) * filter_response(sent + offset)
        spectrum[bins] *= self.response(sent + offset)
        times = np.arange(_PHASES)[:, None] + (self._past - np.arange(taps)) * _PHASES
        return (np.fft.ifft(spectrum)[times] * _PHASES).astype(np.complex64)


@kernel
def _convolve(i: Real, q: Real, filters: Complex, start: float, step: float, out: Complex) -> None:
    real, imag = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    for run in range(len(out) // _RUN):
        position = start + step * run * _RUN + (step - 1) * (_RUN - 1) / 2
        whole, phase = divmod(max(int(position * _PHASES + 0.5), 0), _PHASES)
        real[:] = imag[:] = 0
        for tap in range(filters.shape[1]):
            a, b = filters[phase, tap].real, filters[phase, tap].imag
            for n in range(_RUN):
                # The index is unsigned, so that the compiler can vectorise the loop.
                at = np.uint64(whole + tap + n)
                real[n] += a * i[at] - b * q[at]
                imag[n] += a * q[at] + b * i[at]
        for n in range(_RUN):
            out[run * _RUN + n] = complex(real[n], imag[n])
