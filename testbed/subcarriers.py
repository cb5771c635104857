"""The subcarriers that carry vectors: which cell of a frame holds what. docs/sums.md has the
method.

A cell is one subcarrier in one of the slots before the silent one. Two cells of each slot stay
empty, and show the noise. The last slots hold soundings, in which each cell belongs to one node and
shows its response there. The other cells hold the vectors. A frame with no vectors is all
soundings.
"""

import math
from functools import lru_cache

import numpy as np

from testbed.arrays import Complex, Flags, Ints, Real
from testbed.experiment import Experiment
from testbed.frame import Layout, hashed_uniform
from testbed.link.messages import Call

EMPTY = 2  # subcarriers in each slot that no node uses, and that therefore show the noise
# The subcarriers' band, in cycles a sample from the IF. It is clear of DC, leaked carriers, images
# and joining bursts.
_BAND = (-0.17, 0.16)
_PERIOD = 61  # frames after which the pattern of random phases and empty subcarriers repeats
_NODES_A_SOUNDING = 8
_PEAKS = 11.0  # dB by which the peaks of a frame's samples seldom exceed their mean power
_SOUNDING_POWER = 0.9  # a sounding's power, as a share of the most that a node may send


class Subcarriers:
    """The subcarriers of a bench that sums vectors: their frequencies, and which cells of a frame
    hold numbers, soundings or nothing. A cell is one subcarrier in one slot."""

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        air, nodes = layout.air, layout.nodes
        self.width = width = air.slot - 2 * air.guard  # the period of a slot's symbol, in samples
        bins = np.arange(math.ceil(_BAND[0] * width), math.floor(_BAND[1] * width) + 1)
        self.frequencies: Real = bins / width  # [subcarriers], in cycles a sample from the IF
        self.at_if = -int(bins[0])  # the index of the subcarrier at the intermediate frequency
        self.count, self.slots = len(bins), layout.silent
        # `axes` is how many real numbers one subcarrier carries in one slot.
        self.axes = 2 if experiment.sums.packing == "complex" else 1
        self._soundings = math.ceil(nodes / _NODES_A_SOUNDING)
        self._comb = math.ceil(nodes / self._soundings)  # how many nodes share a slot of soundings
        self.data_slots = self.slots - self._soundings

        # `powers` [nodes] is the greatest mean power that keeps each node within both its power
        # limit and the DAC's range.
        limits = np.array([node.power_limit for node in experiment.nodes])
        self.powers: Real = limits * 10 ** (min(air.headroom - _PEAKS, 0) / 10)
        cells_each = math.ceil(self.count / self._comb)
        self.sounding_amplitudes: Real = np.sqrt(_SOUNDING_POWER * self.powers / cells_each)

        # The nodes that share a sounding slot interleave their subcarriers like a comb. The comb
        # shifts by one subcarrier each time, so that every node sounds them all.
        turn, group = np.divmod(np.arange(-self.slots, 0)[:, None], self._soundings)
        shifts = np.arange(self._comb)[:, None, None] + turn
        self._owners = group * self._comb + (np.arange(self.count) + shifts) % self._comb
        self._owners = np.where(self._owners < nodes, self._owners, -1).astype(np.int16)

        shape = (_PERIOD, self.slots + 1, self.count)
        draws = hashed_uniform((1 << 41) + np.arange(math.prod(shape))).reshape(shape)
        self._phasors = np.exp(2j * np.pi * draws[:, :-1]).astype(np.complex64)
        first = (draws[..., :1] * 1e6).astype(int) % self.count
        after = (np.arange(self.count) - first) % self.count
        self._empty = (after == 0) | (after == self.count // 2)
        # The patterns of data cells and soundings are cached, because they repeat, and computing
        # them would be much of a frame's work.
        self._cached_cells = lru_cache(2 * _PERIOD)(self._find_cells)
        # `_few_owners` [shifts of the comb, _PERIOD, slots, subcarriers] are the owners of the
        # cells in a frame that carries vectors.
        last = slice(self.data_slots, self.slots)
        self._few_owners = np.where(self._empty[:, last], -1, self._owners[:, None, last])

    def phasors(self, frame: int) -> Complex:
        """[slots, subcarriers]: random unit phasors by which all nodes multiply a frame's cells, to
        lower the signal's peaks."""
        return self._phasors[frame % _PERIOD]

    def empty(self, frame: int) -> Flags:
        """[slots + 1, subcarriers]: which cells of the frame stay empty, to show the noise. The
        last row is for the silent slot."""
        return self._empty[frame % _PERIOD]

    def cells(self, frame: int, active: Flags | bytes, is_paired: bool = False) -> Ints:
        """Give the flat indices into [slots, subcarriers] of a frame's cells that can carry data,
        on the `active` subcarriers.

        If `is_paired`, each two indices in a row lie on the same subcarrier. However many cells or
        whole pairs are taken from the start, the last index is the highest. The caller must not
        change the result.
        """
        return self._cached_cells(frame % _PERIOD, bytes(active), is_paired)

    def _find_cells(self, frame: int, active: bytes, is_paired: bool) -> Ints:
        free = (np.frombuffer(active, np.uint8) != 0) & ~self.empty(frame)[: self.data_slots]
        if not is_paired:
            return np.flatnonzero(free)
        # Cells are paired within a subcarrier, so one with an odd number of free cells leaves its
        # last unused.
        ranks = free.cumsum(axis=0)
        carriers, slots = np.nonzero((free & (ranks <= ranks[-1] // 2 * 2)).T)
        pairs = (slots * self.count + carriers).reshape(-1, 2)
        return pairs[pairs[:, 1].argsort()].ravel()

    def needs_pairs(self, call: Call) -> bool:
        """Whether each complex number of this sum must be sent in two slots of the same
        subcarrier.
        """
        return call.is_complex and not call.is_rotated and self.axes == 1

    def carriers(self, cells: Ints, count: int) -> Ints:
        """Give the subcarrier [count] that carries each of `count` real numbers sent in `cells`."""
        return np.repeat(cells % self.count, self.axes)[:count]

    def owners(self, frame: int, loaded: bool) -> Ints:
        """Give the node that sends a sounding in each cell, or -1 for none, as
        [sounding slots, subcarriers].

        In a frame that is not `loaded` with vectors, every slot is a sounding slot.
        """
        # The pattern of a frame without vectors is not cached, because it is large and seldom
        # needed.
        if loaded:
            return self._few_owners[frame % self._comb, frame % _PERIOD]
        return np.where(self.empty(frame)[:-1], -1, self._owners[frame % self._comb])
