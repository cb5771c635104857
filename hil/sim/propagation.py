"""From one radio's DAC to another's ADC: mixers, delay, clock skew, frequency offset and noise."""

import math
from functools import partial

import numpy as np

from hil.sim.kernels import KNOT, add_noise, beat, between, load_dac, mix, rotate, spaced, to_adc
from hil.sim.radio import SimRadio
from hil.sim.resample import resample, resample_band
from hil.sim.wideband import Path
from testbed.arrays import Complex, Ints, Real

FILTER_DELAY = 32  # the delay in samples of both radios' FIR filters, 16 in each
PHASE_NOISE = np.radians(0.3)  # the rms phase noise of each LO, in rad

_JITTER_POOL = 1 << 17


class Propagation:
    """Carries the senders' samples to a receiver, with the errors of their clocks and LOs."""

    def __init__(self, rng: np.random.Generator, paths: dict[SimRadio, list[Path]]) -> None:
        """Set up the propagation. `paths` holds the echoes and filters of each sender whose
        frequency response is simulated.

        A sender has a path for each antenna, or a single one that serves all antennas.
        """
        self._rng, self._paths = rng, paths
        # The phase noise is taken from random stretches of one pool, because drawing it afresh
        # would take longer than all the rest of the propagation. `_jitter` is that pool, in turns.
        self._jitter = rng.standard_normal(_JITTER_POOL, np.float32)
        self._jitter *= np.float32(PHASE_NOISE * np.sqrt(2) / math.tau)
        # `_arrivals` is the output buffer, which is reused because allocating is slow.
        self._arrivals: Complex = np.empty(0, np.complex64)
        _compile()
        for path, *_ in list(paths.values())[:1]:
            silence = np.zeros(KNOT, np.complex64)
            path.resample(
                lambda first, end: np.zeros(end - first, np.complex64), 0.0, 1.0, 0.0, silence
            )

    def carry(
        self, senders: list[SimRadio], rx: SimRadio, times: Real, gains: Complex, total: Complex
    ) -> Complex:
        """Give each sender's signal as it arrives at `rx`, [antennas, senders, samples], in a
        buffer that the next call overwrites.

        `times` [knots] are the true times of every KNOT-th receive sample. `gains` is
        [antennas, senders, knots - 1], with a gain for each interval between them, or has a last
        axis of length 1. The signals are also added to `total`, which is
        [antennas, KNOT * (knots - 1)]. All antennas share the receiver's clock and its LO.
        """
        (antennas, count), rx_lo = total.shape, rx.true_rx_lo
        if self._arrivals.shape != (antennas, len(senders), count):
            self._arrivals = np.empty((antennas, len(senders), count), np.complex64)
        rx_errors, begin, end = rx.clock.error(times), times.item(0), times.item(-1)
        draws = self._rng.random(len(senders)).tolist()
        for row, (tx, draw) in enumerate(zip(senders, draws, strict=True)):
            errors, lo = tx.clock.error(times), tx.settings.tx_lo / tx.settings.reference
            turns = beat(times, errors, lo, rx_errors, rx_lo, tx.tx_phase - rx.rx_phase)
            # `offset` is the sender's carrier offset, in cycles per receive sample.
            offset = (turns.item(1) - turns.item(0)) / KNOT
            first = tx.index_of_reading(begin + errors.item(0)) - FILTER_DELAY
            step = (tx.index_of_reading(end + errors.item(-1)) - FILTER_DELAY - first) / count
            usual = abs(step - 1) < 1e-3 and abs(offset) < 0.21
            # `made` counts the antennas whose signal is resampled separately. The other antennas
            # get a copy of the first one's.
            arrivals, made = self._arrivals[:, row], 1
            if usual and (paths := self._paths.get(tx)):
                made = len(paths)
                for path, arrival in zip(paths, arrivals, strict=False):
                    path.resample(partial(_emitted, tx), first, step, offset, arrival)
            elif usual:
                resample(partial(_emitted, tx), first, step, count, arrivals[0])
            elif abs(offset) < (1 + step) / 2:
                low, high = ((edge - offset) / step for edge in (-0.48, 0.48))
                arrivals[0] = resample_band(partial(_emitted, tx), first, step, count, low, high)
            else:
                arrivals[:] = 0
                continue
            if made < antennas:
                arrivals[made:] = arrivals[0]
            at = int(draw * (_JITTER_POOL - count))
            for a in range(antennas):
                rotate(arrivals[a], turns, self._jitter[at : at + count], gains[a, row], total[a])
        return self._arrivals


def digitise(rx: SimRadio, signal: Complex, thermal_noise: float) -> Ints:
    """Add the receiving radio's noise, image and DC to a signal, and quantise it.

    `signal` is in ADC counts, and `thermal_noise` in counts^2 at the default gain. The result is
    int16 [samples, 2], in steps of the radio's ADC.
    """
    deviation = math.sqrt((thermal_noise * rx.rx_amplitude**2 + rx.make.adc_noise) / 2)
    mixed = signal.copy()
    add_noise(mixed, rx.noise_rng.bit_generator.random_raw(len(mixed)).view(np.int32), deviation)
    mix(mixed, rx.rx_image, rx.dc)
    return quantise(mixed, rx.make.adc_step)


def quantise(signal: Complex, step: float = 1.0) -> Ints:
    """Round and clip a signal in counts to an ADC's steps of `step` counts: int16 [samples, 2]."""
    iq = np.empty(2 * len(signal), np.int16)
    to_adc(signal, step, iq)
    return iq.reshape(-1, 2)


def _emitted(tx: SimRadio, first: int, end: int) -> Complex:
    """Give a transmitter's output from sample index `first` up to `end`: the DAC's samples, with
    their image and the leaked carrier.
    """
    samples = tx.dac(first, end)
    mix(samples, tx.tx_image, tx.leak)
    if tx.make.mutes_when_idle:
        for idle in tx.tx.idle(first, end):
            samples[idle] = 0
    return samples


def _compile() -> None:
    """Run every kernel once, so that none is compiled while a radio streams."""
    signal = resample(lambda first, end: np.zeros(end - first, np.complex64), 0.0, 1.0, KNOT)
    turns = beat(
        spaced(0.0, 1.0, 1), between(np.zeros(2), np.zeros(2), 1.0, 0), 0.0, np.zeros(2), 0.0, 0.0
    )
    rotate(signal, turns, np.zeros(KNOT, np.float32), np.ones(1, complex), signal.copy())
    add_noise(signal, np.zeros(2 * KNOT, np.int32), 1.0)
    mix(signal, 0j, 0j)
    quantise(signal)
    load_dac(np.frombuffer(bytearray(8 * KNOT), np.float32), signal)
