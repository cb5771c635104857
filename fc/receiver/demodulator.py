"""From a frame's samples to its slots, each node's pilot, and measures of what should be quiet."""

from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex
from testbed.frame import IF, SPARE_CODES, Layout

_SIDE_BINS = (-3, -2, 2, 3)  # beside the IF; frames that are in step put nothing there


class Demodulated(NamedTuple):
    """Amplitudes are ADC counts, and powers those of one slot's mean, in counts^2."""

    slots: Complex  # [slots], descrambled
    pilots: list[complex]  # [nodes], as they arrived: channel * pilot amplitude * steering
    lateness: list[float]  # [nodes], in samples; it saturates at the guard
    stray: float  # mean power in the silent slot and on the spare codes
    beside: float  # mean power beside the IF, over the slots before the pilots
    beside_peak: float  # the same in the worst of those slots


class Demodulator:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        slot, guard = layout.air.slot, layout.air.guard
        n = np.arange(slot)
        inside, width = layout.window, slot - 2 * guard
        # The guards less their share of the slot's mean: what is left shows where the edge fell.
        head, tail = (n < guard) - guard * inside, (n >= slot - guard) - guard * inside
        sides = [inside * np.exp(-2j * np.pi * k * n / width) for k in _SIDE_BINS]
        filters = np.array([inside, head, tail, *sides]) * np.exp(-2j * np.pi * IF * n)
        self._filters = filters.astype(np.complex64)
        self._despread = layout.code_book.conj() / layout.codes
        # [nodes, silent and pilot slots]; the edges between these carry the timing
        self._codes = np.pad(layout.code_book[: layout.nodes], ((0, 0), (1, 0))).conj()
        # Variance of `lateness`, for a pilot whose power equals the slot noise
        self.lateness_variance = (2 * guard * width + 2 * guard**2) / (4 * layout.codes - 2)

    def __call__(self, samples: Complex, frame: int) -> Demodulated:
        layout, silent = self._layout, self._layout.silent
        sums = self._filters @ samples.reshape(layout.slots, -1).T
        descramble = layout.scramble(frame).conj()
        slots = sums[0] * descramble
        pilots = (self._despread @ slots[layout.pilots]).tolist()
        spare = sum(abs(x) ** 2 for x in pilots[layout.nodes :]) * layout.codes
        stray = (spare + abs(complex(slots[silent])) ** 2) / (SPARE_CODES + 1)
        beside = np.square(abs(sums[3:, : silent + 1])).sum(axis=0).tolist()

        # A node late by d leaves d * (its symbol before an edge - its symbol after) at each edge.
        symbols = self._codes * descramble[silent:]
        steps = symbols[:, :-1] - symbols[:, 1:]
        found = (steps @ (sums[2, silent:-1] + sums[1, silent + 1 :])).tolist()
        weight = 2 * layout.codes - 1  # the mean of sum |steps|^2
        lateness = [
            (x / m).real / weight if m else 0.0 for x, m in zip(found, pilots, strict=False)
        ]
        bins = len(_SIDE_BINS)
        mean = sum(beside) / (bins * len(beside))
        return Demodulated(slots, pilots[: layout.nodes], lateness, stray, mean, max(beside) / bins)
