"""Turns a frame's samples into its slots and pilots, and measures what should be empty."""

from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment
from testbed.frame import IF, SPARE_CODES, Layout
from testbed.payload import payload_of
from testbed.subcarriers import EMPTY, Subcarriers

_SIDE_BINS = (-3, -2, 2, 3)  # Nodes that are in step put nothing in these bins beside the IF.
_SPILL = 10.0
_MEAN, _HEAD, _TAIL, _SIDES = range(4)  # the order of the filters


class Demodulated(NamedTuple):
    """Amplitudes are ADC counts, and powers those of one slot's mean, in counts^2."""

    slots: Complex  # [slots], descrambled
    pilots: Complex  # [nodes], as they arrived: channel * pilot amplitude * steering
    timing_offsets: Real  # [nodes], in samples, positive if late; each saturates at the guard
    unused: float  # mean power in the silent slot and on the spare codes
    beside: float  # mean power beside the IF, over the slots before the pilots
    beside_peak: float  # the same in the worst of those slots
    data_peak: float  # the power on the IF in the strongest of those slots
    cells: Complex | None = None  # [slots before the silent one, subcarriers], with vectors


class Demodulator:
    quiet_bins = len(_SIDE_BINS)  # in each slot, which `beside` is measured in

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        slot, guard = layout.air.slot, layout.air.guard
        n = np.arange(slot)
        inside, width = layout.window, slot - 2 * guard
        # These filters sum each guard and subtract the slot's mean from it. Something is left only
        # if the neighbouring slot reaches into the guard, which shows where the edge fell.
        head, tail = (n < guard) - guard * inside, (n >= slot - guard) - guard * inside
        sides = [inside * np.exp(-2j * np.pi * k * n / width) for k in _SIDE_BINS]
        filters = np.array([inside, head, tail, *sides]) * np.exp(-2j * np.pi * IF * n)
        self._filters = np.ascontiguousarray(filters.T, np.complex64)
        self._codes = np.ascontiguousarray(layout.code_book.conj())
        # The variance of a timing offset, for a pilot that is as strong as the noise in a slot.
        self.timing_variance = (2 * guard * width + 2 * guard**2) / (4 * layout.codes - 2)

    def __call__(self, samples: Complex, frame: int) -> Demodulated:
        layout = self._layout
        sums = samples.reshape(layout.slots, -1).dot(self._filters)
        return Demodulated(*_separate(sums, layout.scramble(frame), self._codes))


class SubcarrierDemodulator(Demodulator):
    """Also gives the cells. The bins beside the IF are in use, so empty cells show the noise."""

    quiet_bins = EMPTY

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        super().__init__(layout)
        self._grid = Subcarriers(experiment, layout)
        turns = np.outer(np.arange(layout.air.slot), IF + self._grid.frequencies)
        waves = layout.window[:, None] * np.exp(-2j * np.pi * turns)
        self._waves = np.array([waves.real, waves.imag], np.float32)

    def __call__(self, samples: Complex, frame: int) -> Demodulated:
        grid = self._grid
        cells = _transform(samples.reshape(self._layout.slots, -1)[: grid.slots + 1], self._waves)
        powers = np.square(abs(cells), dtype=float)
        quiet = powers[grid.empty(frame)].reshape(-1, EMPTY).sum(axis=1) / EMPTY
        # An empty cell lies among full ones, which spill into it far more than a slot's edges do.
        strongest = _SPILL * powers.sum(axis=1).max().item() / grid.count
        measures = (quiet.sum().item() / len(quiet), quiet.max().item(), strongest)
        return Demodulated(*super().__call__(samples, frame)[:4], *measures, cells[:-1])


def demodulator_for(experiment: Experiment, layout: Layout) -> Demodulator:
    if payload_of(experiment).uses_subcarriers:
        return SubcarrierDemodulator(experiment, layout)
    return Demodulator(layout)


@kernel
def _transform(slots: Complex, waves: Real) -> Complex:
    """`slots` [slots, samples] times `waves` [real and imaginary, samples, subcarriers].

    A matrix library rounds such a product differently with more threads, and a replay would then
    differ from its run.
    """
    count = waves.shape[2]
    cells = np.empty((len(slots), count), np.complex64)
    for slot, samples in enumerate(slots):
        real, imag = np.zeros(count, np.float32), np.zeros(count, np.float32)
        for n, sample in enumerate(samples):
            for k in range(count):
                real[k] += sample.real * waves[0, n, k] - sample.imag * waves[1, n, k]
                imag[k] += sample.real * waves[1, n, k] + sample.imag * waves[0, n, k]
        for k in range(count):
            cells[slot, k] = complex(real[k], imag[k])
    return cells


@kernel
def _separate(
    sums: Complex, scramble: Complex, codes: Complex
) -> tuple[Complex, Complex, Real, float, float, float, float]:
    """The fields of Demodulated, from the filters' `sums` [slots, filters] and the conjugate of the
    code book [codes, codes].
    """
    count, nodes = len(codes), len(codes) - SPARE_CODES
    silent = len(sums) - count - 1
    slots = np.empty(len(sums), np.complex128)
    for k in range(len(sums)):
        slots[k] = sums[k, _MEAN] * scramble[k].conjugate()

    # A node that is d samples late leaves d times the step between its two symbols at each edge.
    # To find d, each pilot symbol is correlated with the edge after it, less the edge before it.
    edges = np.empty(count, np.complex128)
    for k in range(count):
        at = silent + 1 + k
        before = sums[at - 1, _TAIL] + sums[at, _HEAD]
        after = sums[at, _TAIL] + sums[at + 1, _HEAD] if k < count - 1 else 0j
        edges[k] = (after - before) * scramble[at].conjugate()

    pilots, timing_offsets = np.empty(nodes, np.complex128), np.zeros(nodes)
    unused = _power(slots[silent])
    for code in range(count):
        pilot = edge = 0j
        for k in range(count):
            pilot += codes[code, k] * slots[silent + 1 + k]
            edge += codes[code, k] * edges[k]
        pilot /= count
        if code >= nodes:
            unused += _power(pilot) * count
            continue
        pilots[code] = pilot
        if pilot:  # On average the squared steps between symbols add up to 2 * count - 1.
            timing_offsets[code] = (edge / pilot).real / (2 * count - 1)

    beside = peak = data_peak = 0.0
    for k in range(silent + 1):
        power, data_peak = 0.0, max(data_peak, _power(slots[k]))
        for side in range(_SIDES, sums.shape[1]):
            power += _power(sums[k, side]) / (sums.shape[1] - _SIDES)
        beside, peak = beside + power / (silent + 1), max(peak, power)
    return slots, pilots, timing_offsets, unused / (SPARE_CODES + 1), beside, peak, data_peak


@kernel
def _power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
