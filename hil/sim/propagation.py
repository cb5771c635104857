"""From one radio's DAC to another's ADC: mixers, delay, clock skew, carrier offset and noise."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from hil.sim.kernels import KNOT, add_noise, mix, rotate, to_adc
from hil.sim.radio import ADC_NOISE, SimRadio
from hil.sim.resample import resample, resample_band
from testbed.arrays import Complex, Ints, Real

FILTER_DELAY = 32  # samples: 16 in each radio's FIR
PHASE_NOISE = np.radians(0.3)  # rms, of each LO

_JITTER_POOL = 1 << 17


class Propagation:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        # Random stretches of a pool stand in for fresh draws, which would cost more than the rest.
        self._jitter = rng.standard_normal(_JITTER_POOL, np.float32)  # turns
        self._jitter *= np.float32(PHASE_NOISE * np.sqrt(2) / math.tau)
        _compile()

    def carry(
        self, senders: list[SimRadio], rx: SimRadio, times: Real, gains: Complex, total: Complex
    ) -> Iterator[Complex | None]:
        """Add what `rx` hears of each sender to `total`, and give it; None if out of band.

        `times` [knots] are the true times of every KNOT-th receive sample, and `gains`
        [senders, knots - 1] or [senders, 1] hold between them. `total` is [KNOT * (knots - 1)].
        """
        count, rx_lo = len(total), rx.settings.rx_lo / rx.settings.reference
        los = np.array([tx.settings.tx_lo / tx.settings.reference for tx in senders])[:, None]
        phases = np.array([tx.tx_phase - rx.rx_phase for tx in senders])[:, None]
        errors = np.array([tx.clock.error(times) for tx in senders])
        turns = (los - rx_lo) * times + los * errors - rx_lo * rx.clock.error(times) + phases
        offsets = ((turns[:, 1] - turns[:, 0]) / KNOT).tolist()  # cycles a receive sample
        readings = (errors + times)[:, :: len(times) - 1].tolist()
        jitters = [int(u * (_JITTER_POOL - count)) for u in self._rng.random(len(senders)).tolist()]
        gains = np.ascontiguousarray(gains, complex)

        for i, (tx, offset, (begin, end)) in enumerate(
            zip(senders, offsets, readings, strict=True)
        ):
            first = tx.index_of_reading(begin) - FILTER_DELAY
            step = tx.rate * (end - begin) / count
            if abs(step - 1) < 1e-3 and abs(offset) < 0.21:
                signal = resample(partial(_emitted, tx), first, step, count)
            elif abs(offset) < (1 + step) / 2:
                low, high = ((edge - offset) / step for edge in (-0.48, 0.48))
                signal = resample_band(partial(_emitted, tx), first, step, count, low, high)
            else:
                yield None
                continue
            rotate(signal, turns[i], self._jitter[jitters[i] : jitters[i] + count], gains[i], total)
            yield signal


def digitise(rx: SimRadio, signal: Complex, thermal_noise: float) -> Ints:
    """int16 [samples, 2] from counts. `thermal_noise` is counts^2 at the default gain."""
    deviation = math.sqrt((thermal_noise * rx.rx_amplitude**2 + ADC_NOISE) / 2)
    bits = rx.noise_rng.bit_generator.random_raw(len(signal)).view(np.int32)
    return to_adc(mix(add_noise(signal, bits, deviation), rx.rx_image, rx.dc))


def _emitted(tx: SimRadio, first: int, end: int) -> Complex:
    """The mixer's output: the DAC's samples, their image and the leaked carrier."""
    return mix(tx.dac(first, end), tx.tx_image, tx.leak)


def _compile() -> None:
    """Run every kernel once, so that none is compiled while a radio streams."""
    signal = resample(lambda first, end: np.zeros(end - first, np.complex64), 0.0, 1.0, KNOT)
    rotate(signal, np.zeros(2), np.zeros(KNOT, np.float32), np.ones(1, complex), signal.copy())
    to_adc(mix(add_noise(signal, np.zeros(2 * KNOT, np.int32), 1.0), 0j, 0j))
