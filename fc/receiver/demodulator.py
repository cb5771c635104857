"""Turns a frame's samples into its slots and pilots, and measures what should be empty."""

import math
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Flags, Ints, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment
from testbed.frame import IF, SPARE_CODES, Layout
from testbed.payload import payload_of
from testbed.subcarriers import EMPTY, Subcarriers

_SIDE_BINS = (-3, -2, 2, 3)  # Nodes that are in step put nothing in these bins beside the IF.
# In a sum, the full cells spill into an empty cell far more than a slot's edges spill beside the
# IF. So the cells' power is multiplied by this factor in `data_peak`.
_SPILL = 10.0
_AT_ONCE = 4  # The DFT adds so many terms in each pass, which spares loads and stores.
# The columns of a slot's filters: its mean, its two guards, then the side bins.
_MEAN, _HEAD, _TAIL, _SIDES = range(4)


class Demodulated(NamedTuple):
    """What one frame held. Amplitudes are ADC counts, and powers those of a slot's mean."""

    slots: Complex  # each slot's descrambled mean, [slots]
    pilots: Complex  # each node's pilot, [nodes]: channel * amplitude * pre-compensation
    timing_offsets: Real  # [nodes]: samples by which each is late, saturating at the guard
    unused: float  # mean power in the silent slot and on the spare codes
    beside: float  # mean power beside the IF, over the slots before the pilots
    beside_peak: float  # the power beside the IF in the worst slot before the pilots
    data_peak: float  # the power on the IF in the strongest slot before the pilots
    cells: Complex | None = (
        None  # a sum's descrambled cells, [slots before the silent, subcarriers]
    )
    quiet: Complex | None = None  # the noise-only values whose mean power is `beside`


class Demodulator:
    """Turns a frame's samples into slots, pilots and measures of noise. Call it with the samples
    [length] in ADC counts, and the frame's number."""

    quiet_bins = len(_SIDE_BINS)  # the number of bins of each slot that `beside` is a mean over

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        slot, guard = layout.air.slot, layout.air.guard
        n = np.arange(slot)
        inside, width = layout.window, slot - 2 * guard
        # The `head` and `tail` filters sum a slot's guard and subtract the slot's mean from it.
        # Something is left only if the neighbouring slot reaches into the guard, which shows where
        # the edge fell.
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
        quiet = sums[: layout.silent + 1, _SIDES:]
        return Demodulated(*_separate(sums, layout.scramble(frame), self._codes), None, quiet)


class SubcarrierDemodulator(Demodulator):
    """Demodulates a frame of a sum, whose slots before the silent one hold subcarriers.

    Those slots are given as `cells`, and their entries of `slots` are zero. The bins beside the IF
    are in use, so the noise is measured in the empty cells.
    """

    quiet_bins = EMPTY

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        super().__init__(layout)
        self._grid = grid = Subcarriers(experiment, layout)
        # The window is symmetric, so samples are taken in pairs about the middle of the slot.
        slot, middle = layout.air.slot, (layout.air.slot - 1) / 2
        pairs = math.ceil(np.count_nonzero(layout.window) / 2 / _AT_ONCE) * _AT_ONCE
        first: int = slot // 2 - pairs
        early = np.arange(first, slot // 2)
        mixer = layout.window[early] * np.exp(2j * np.pi * IF * (middle - early))
        bins = np.arange(grid.count) - grid.at_if
        radians = 2 * np.pi * np.outer(np.arange(abs(bins).max() + 1), middle - early) / grid.width
        waves = np.array([np.cos(radians), np.sin(radians)], np.float32)
        to_start = np.exp(-2j * np.pi * (IF + grid.frequencies) * middle).astype(np.complex64)
        self._tables = (first, mixer.astype(np.complex64), waves, bins, to_start)

    def __call__(self, samples: Complex, frame: int) -> Demodulated:
        rows = samples.reshape(self._layout.slots, -1)
        rows.setflags(write=False)  # One compiled kernel then serves all blocks.
        scramble, grid = self._layout.scramble(frame), self._grid
        empty, phasors = grid.empty(frame), grid.phasors(frame)
        fields = _demodulate_sum(
            rows, self._filters, self._codes, scramble, empty, phasors, *self._tables
        )
        return Demodulated(*fields)


def demodulator_for(experiment: Experiment, layout: Layout) -> Demodulator:
    if payload_of(experiment).uses_subcarriers:
        return SubcarrierDemodulator(experiment, layout)
    return Demodulator(layout)


@kernel
def _demodulate_sum(
    rows: Complex,
    filters: Complex,
    codes: Complex,
    scramble: Complex,
    empty: Flags,
    phasors: Complex,
    first: int,
    mixer: Complex,
    waves: Real,
    bins: Ints,
    to_start: Complex,
) -> tuple[Complex, Complex, Real, float, float, float, float, Complex, Complex]:
    """Demodulate a frame of a sum from its samples `rows` [slots, samples], and give the fields of
    Demodulated.

    `empty` [slots up to the silent one, subcarriers] marks the empty cells, and the nodes have
    multiplied their cells by `phasors`. The other arguments are those of
    `_separate` and `_transform`.
    """
    cells: Complex = np.empty((empty.shape[0], empty.shape[1]), np.complex64)
    _transform(rows, first, mixer, waves, bins, to_start, cells)
    sums = np.zeros((len(rows), filters.shape[1]), np.complex64)
    for slot in range(len(cells) - 1, len(rows)):
        for k in (_MEAN, _HEAD, _TAIL):
            total = np.complex64(0)
            for n in range(rows.shape[1]):
                total += rows[slot, n] * filters[n, k]
            sums[slot, k] = total
    slots, pilots, timing_offsets, unused = _separate(sums, scramble, codes)[:4]

    quiet, count = np.empty(EMPTY * len(cells), np.complex64), 0
    beside = peak = strongest = 0.0
    for slot in range(len(cells)):
        noise = power = 0.0
        for k in range(cells.shape[1]):
            power += power_of(cells[slot, k])
            if empty[slot, k]:
                noise += power_of(cells[slot, k]) / EMPTY
                quiet[count], count = cells[slot, k], count + 1
        beside += noise / len(cells)
        peak, strongest = max(peak, noise), max(strongest, power)
    for slot in range(len(phasors)):
        for k in range(cells.shape[1]):
            cells[slot, k] *= phasors[slot, k].conjugate()
    data_peak = _SPILL * strongest / cells.shape[1]
    return slots, pilots, timing_offsets, unused, beside, peak, data_peak, cells[:-1], quiet


@kernel
def _transform(
    slots: Complex,
    first: int,
    mixer: Complex,
    waves: Real,
    bins: Ints,
    to_start: Complex,
    cells: Complex,
) -> None:
    """Fill in `cells` [slots, subcarriers] with the windowed DFT of `slots` [slots, samples].

    Each sample from `first` on is paired with its mirror image, and `mixer` [pairs] windows the
    pair and takes the IF out. The bins k and -k then share one cosine transform of the pairs' sums
    and one sine transform of their differences, whose tables are `waves` [2, k, pairs]. `to_start`
    [subcarriers] refers the phases to the slot's first sample instead of its middle.

    A matrix library rounds such products differently with more threads, and a replay would then
    differ from its run.
    """
    count, width = len(cells), slots.shape[1]
    # Only a few pairs of each slot are held at a time, so that the work stays in the CPU's cache.
    paired = np.empty((2, _AT_ONCE, count), np.complex64)
    parts, totals = paired.view(np.float32), np.zeros((2, waves.shape[1], 2 * count), np.float32)
    for m in range(0, len(mixer), _AT_ONCE):
        factors = mixer[m:]
        for slot in range(count):
            head, tail = slots[slot, first + m :], slots[slot, width - first - m - _AT_ONCE :]
            for i in range(_AT_ONCE):
                early, late = head[i] * factors[i], tail[_AT_ONCE - 1 - i] * factors[i].conjugate()
                paired[0, i, slot], paired[1, i, slot] = early + late, early - late
        for side in range(2):
            for k in range(waves.shape[1]):
                total, part, wave = totals[side, k], parts[side], waves[side, k, m:]
                a, b, c, d = wave[0], wave[1], wave[2], wave[3]
                # This loop runs over real numbers that lie side by side, so it is vectorised.
                for n in range(2 * count):
                    total[n] += a * part[0, n] + b * part[1, n] + (c * part[2, n] + d * part[3, n])
    cosines, sines = totals.view(np.complex64)[0], totals.view(np.complex64)[1]
    for column, k in enumerate(bins):
        even, odd = to_start[column], np.complex64(to_start[column] * (1j if k > 0 else -1j))
        for slot in range(count):
            cells[slot, column] = cosines[abs(k), slot] * even + sines[abs(k), slot] * odd


@kernel
def _separate(
    sums: Complex, scramble: Complex, codes: Complex
) -> tuple[Complex, Complex, Real, float, float, float, float]:
    """Separate the nodes' pilots, their timing offsets and the noise measures, and give the fields
    of Demodulated. `sums` [slots, filters] are the slot filters' outputs, and `codes` [codes,
    codes] is the conjugate of the code book."""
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
    unused = power_of(slots[silent])
    for code in range(count):
        pilot = edge = 0j
        for k in range(count):
            pilot += codes[code, k] * slots[silent + 1 + k]
            edge += codes[code, k] * edges[k]
        pilot /= count
        if code >= nodes:
            unused += power_of(pilot) * count
            continue
        pilots[code] = pilot
        if pilot:  # On average the squared steps between symbols add up to 2 * count - 1.
            timing_offsets[code] = (edge / pilot).real / (2 * count - 1)

    beside = peak = data_peak = 0.0
    for k in range(silent + 1):
        power, data_peak = 0.0, max(data_peak, power_of(slots[k]))
        for side in range(_SIDES, sums.shape[1]):
            power += power_of(sums[k, side]) / (sums.shape[1] - _SIDES)
        beside, peak = beside + power / (silent + 1), max(peak, power)
    return slots, pilots, timing_offsets, unused / (SPARE_CODES + 1), beside, peak, data_peak


@kernel
def power_of(z: complex) -> float:
    """Give `abs(z) ** 2`, without the slow square root that `abs` takes."""
    return z.real * z.real + z.imag * z.imag
