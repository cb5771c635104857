"""From one radio's mixer to another's: delay, clock skew, carrier offset and phase noise."""

import numpy as np

from hil.sim.radio import SimRadio
from hil.sim.resample import resample, resample_band
from testbed.arrays import Complex, Real

KNOT = 128  # samples between the instants at which clocks and channels are evaluated
FILTER_DELAY = 32  # samples: 16 in each radio's FIR
PHASE_NOISE = np.radians(0.3)  # rms, of each LO

_RAMP = np.arange(KNOT, dtype=np.float32) / KNOT
_JITTER_POOL = 1 << 17


class Propagation:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        # Random stretches of a pool stand in for fresh draws, which would double the cost.
        self._jitter = rng.standard_normal(_JITTER_POOL, np.float32)
        self._jitter *= np.float32(PHASE_NOISE * np.sqrt(2))

    def carry(
        self, tx: SimRadio, rx: SimRadio, times: Real, rx_error: Real, gain: Complex
    ) -> Complex | None:
        """[KNOT * (knots - 1)]: `tx` as `rx` hears it, or None if it is out of band.

        `times` [knots] are the true times of every KNOT-th receive sample, `rx_error` is the
        receiver's clock error at them, and `gain` [knots - 1] or [1] holds between them.
        """
        tx_lo = tx.settings.tx_lo / tx.settings.reference
        rx_lo = rx.settings.rx_lo / rx.settings.reference
        offset = tx_lo * (1 + tx.clock.offset) - rx_lo * (1 + rx.clock.offset)  # Hz
        if abs(offset) >= (tx.rate + rx.rate) / 2:
            return None

        count = KNOT * (len(times) - 1)
        start = tx.index(times[0]) - FILTER_DELAY
        step = (tx.index(times[-1]) - FILTER_DELAY - start) / count
        if abs(step - 1) < 1e-3 and abs(offset) < 0.21 * rx.rate:
            signal = resample(tx.emitted, start, step, count)
        else:
            low, high = ((edge * rx.rate - offset) / tx.rate for edge in (-0.48, 0.48))
            signal = resample_band(tx.emitted, start, step, count, low, high)

        turns = (tx_lo - rx_lo) * times + tx_lo * tx.clock.error(times) - rx_lo * rx_error
        turns += tx.tx_phase - rx.rx_phase
        slopes = ((turns[1:] - turns[:-1]) * (2 * np.pi)).astype(np.float32)
        angles = slopes[:, None] * _RAMP
        angles += (turns[:-1] % 1 * (2 * np.pi)).astype(np.float32)[:, None]
        at = int(self._rng.random() * (_JITTER_POOL - count))
        angles += self._jitter[at : at + count].reshape(-1, KNOT)

        carrier = np.empty(angles.shape, np.complex64)
        carrier.real, carrier.imag = np.cos(angles), np.sin(angles)
        carrier *= gain.astype(np.complex64)[:, None]
        signal *= carrier.reshape(-1)
        return signal
