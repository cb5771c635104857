"""From one radio's mixer to another's: delay, clock skew, carrier offset and phase noise."""

import math
from collections.abc import Iterator

import numpy as np

from hil.sim.radio import SimRadio, phasors
from hil.sim.resample import resample, resample_band
from testbed.arrays import Complex, Real

KNOT = 128  # samples between the instants at which clocks and channels are evaluated
FILTER_DELAY = 32  # samples: 16 in each radio's FIR
PHASE_NOISE = np.radians(0.3)  # rms, of each LO

_LINE = np.array([np.ones(KNOT), np.arange(KNOT) / KNOT], np.float32)
_JITTER_POOL = 1 << 17


class Propagation:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        # Random stretches of a pool stand in for fresh draws, which would double the cost.
        self._jitter = rng.standard_normal(_JITTER_POOL, np.float32)
        self._jitter *= np.float32(PHASE_NOISE * np.sqrt(2))

    def carry(
        self, senders: list[SimRadio], rx: SimRadio, times: Real, gains: Complex
    ) -> Iterator[Complex | None]:
        """[KNOT * (knots - 1)] for each sender: what `rx` hears of it; None if out of band.

        `times` [knots] are the true times of every KNOT-th receive sample, and `gains`
        [senders, knots - 1] or [senders, 1] hold between them.
        """
        count, rx_lo = KNOT * (len(times) - 1), _lo(rx, rx.settings.rx_lo)
        los = np.array([[_lo(tx, tx.settings.tx_lo)] for tx in senders])
        errors = np.array([tx.clock.error(times) for tx in senders])
        turns = (los - rx_lo) * times + los * errors - rx_lo * rx.clock.error(times)
        # The phase across each stretch between knots is a line: (start, slope) times (1, ramp).
        lines = np.empty((len(senders), len(times) - 1, 2), np.float32)
        phases = np.array([[tx.tx_phase - rx.rx_phase] for tx in senders])
        lines[..., 0] = (turns[:, :-1] + phases) % 1 * math.tau + np.angle(gains)
        lines[..., 1] = (turns[:, 1:] - turns[:, :-1]) * math.tau
        sizes = abs(gains).astype(np.float32)
        readings = (errors + times)[:, :: len(times) - 1].tolist()
        jitters = (self._rng.random(len(senders)) * (_JITTER_POOL - count)).astype(int).tolist()

        for i, tx in enumerate(senders):
            first, last = (tx.index_of_reading(t) - FILTER_DELAY for t in readings[i])
            step = (last - first) / count
            offset = lines.item(i, 0, 1) / math.tau / KNOT  # cycles a receive sample
            if abs(step - 1) < 1e-3 and abs(offset) < 0.21:
                signal = resample(tx.emitted, first, step, count)
            elif abs(offset) < (1 + step) / 2:
                low, high = ((edge - offset) / step for edge in (-0.48, 0.48))
                signal = resample_band(tx.emitted, first, step, count, low, high)
            else:
                yield None
                continue
            angles = (lines[i] @ _LINE).reshape(count)
            angles += self._jitter[jitters[i] : jitters[i] + count]
            signal *= phasors(angles)
            parts = signal.view(np.float32).reshape(sizes.shape[1], -1)
            parts *= sizes[i, :, None]
            yield signal


def _lo(radio: SimRadio, setting: float) -> float:
    return setting / radio.settings.reference
