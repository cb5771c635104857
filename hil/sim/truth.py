"""Reads the truth off the air, for scoring: each node's arrival alone, before any noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.sim.radio import Captured
from testbed.arrays import Complex
from testbed.frame import IF, Layout
from testbed.model import coherence

_DATA_ON = 2e-3  # a precoded pilot over the node's own pilot; leaked carriers stay far below


@dataclass(frozen=True)
class Truth:
    """One frame of the fusion center's stream."""

    frame: int
    arrivals: Complex  # [nodes]: the true channel's size, with the phase that the data arrived in
    coherence: float  # NaN in a frame with no data


class Probe:
    """Takes the blocks that the fusion center is given, and so shares its frame count."""

    def __init__(self, layout: Layout, on_truth: Callable[[Truth], None]) -> None:
        self.first_data: float | None = None  # true time of step 0
        self._layout, self._on_truth = layout, on_truth
        n = np.arange(layout.air.slot)
        self._window = (layout.window * np.exp(-2j * np.pi * IF * n)).astype(np.complex64)
        self._slots = np.zeros((layout.nodes, layout.slots), complex)
        self._filled = 0
        self._frame = 0
        self._start = 0.0

    def take(self, block: Captured) -> None:
        air = self._layout.air
        if sum(map(len, block.pieces)) != air.block or block.channels is None:
            return  # some other program's receiver
        if not self._filled:
            self._start = block.start
            self._slots[:] = 0
        slots = slice(self._filled, self._filled + air.block // air.slot)
        for radio, pieces in block.arrivals.items():
            if sum(map(len, pieces)) == air.block:
                whole = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
                self._slots[radio - 1, slots] = whole.reshape(-1, air.slot) @ self._window
        self._filled = slots.stop % self._layout.slots
        if not self._filled:
            self._finish_frame(block.channels)

    def _finish_frame(self, sizes: np.ndarray) -> None:
        layout = self._layout
        slots = self._slots * layout.scramble(self._frame).conj()
        pilot_slots = slots[:, layout.pilots]
        pilots = (pilot_slots * layout.code_book[: layout.nodes].conj()).sum(axis=1) / layout.codes
        precoded = slots[:, layout.precoded]
        data = precoded.sum(axis=1) / len(layout.precoded)
        in_step = abs(pilots) > 0.9 * abs(pilot_slots).max(axis=1)
        sending = in_step & (abs(data) > _DATA_ON * abs(pilots))
        if self.first_data is None and sending.any():
            self.first_data = self._start + float(layout.slot_times[0]) / layout.air.sample_rate
        arrivals = sizes * np.exp(1j * np.angle(np.where(sending, data, pilots)))
        figure = float(coherence(precoded.T).mean()) if sending.any() else np.nan
        self._on_truth(Truth(self._frame, arrivals, figure))
        self._frame += 1
