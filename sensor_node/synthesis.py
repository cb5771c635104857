"""Turns a frame's cells into samples on the carrier, with one matrix product for most frames."""

import math

import numpy as np

from testbed.arrays import Complex, Ints, Real
from testbed.frame import Layout
from testbed.subcarriers import Subcarriers


class Synthesiser:
    """Makes a frame's samples from its cells, which are the values of each subcarrier in each slot.

    A cell of 1 gives a wave of amplitude `scale`.
    """

    def __init__(self, grid: Subcarriers, layout: Layout, scale: float) -> None:
        self._slot = layout.air.slot
        # `_radians` is each subcarrier's frequency in rad a sample.
        self._radians = (math.tau * grid.frequencies).astype(np.float32)
        # The waves are two slots long, because a timing correction can lengthen a slot.
        n = np.arange(2 * self._slot)
        waves = np.exp(1j * math.tau * np.outer(grid.frequencies, n))
        self._waves, self._steps = (waves * scale).astype(np.complex64), 1j * math.tau * n
        self._turned = np.empty((layout.slots, grid.count), np.complex64)

    def __call__(
        self, cells: Complex, edges: Ints, delays: Real, cycles: float, turns: float
    ) -> Complex:
        """Give the samples of `cells` [slots, subcarriers], as complex64 [edges[-1]].

        Slot k fills the samples from `edges[k]` to `edges[k + 1]`, and its first sample lies
        `delays[k]` samples after the start of its symbol. The carrier at sample n is exp(2 pi j
        (turns + cycles n)).
        """
        # The carrier is not multiplied onto each sample, to save time. Its phase at the start of a
        # slot is multiplied into the slot's cells, and its rotation within a slot into the
        # subcarriers' waves.
        angles = delays.astype(np.float32)[:, None] * self._radians
        angles += ((edges[:-1] * cycles + turns % 1) % 1 * math.tau).astype(np.float32)[:, None]
        turned = self._turned
        np.cos(angles, turned.real)
        np.sin(angles, turned.imag)
        turned *= cells

        slot, lengths = self._slot, edges[1:] - edges[:-1]
        trimmed = (lengths != slot).nonzero()[0].tolist()
        longest = max([slot, *(lengths.item(k) for k in trimmed)])
        carrier = np.exp(self._steps[:longest] * cycles).astype(np.complex64)
        waves, samples = self._waves[:, :longest] * carrier, np.empty(edges.item(-1), np.complex64)
        first = 0
        # Each run of slots of the nominal length is made with one matrix product. A slot whose
        # length a timing correction has changed is made by itself.
        for k in (*trimmed, len(cells)):
            whole = samples[edges.item(first) : edges.item(k)].reshape(-1, slot)
            np.matmul(turned[first:k], waves[:, :slot], whole)
            if k < len(cells):
                samples[edges.item(k) : edges.item(k + 1)] = turned[k] @ waves[:, : lengths.item(k)]
            first = k + 1
        return samples
