"""Puts a node's part of a sum on the subcarriers, beside its pilots."""

from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from sensor_node.modulator import Modulator
from sensor_node.sources import Source
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import FULL_SCALE, Layout, oscillator
from testbed.link.messages import Load, Loading, Report, Steer, Values
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.subcarriers import Subcarriers

_MOST_WAITING = 1024  # frames
_MOST_PARTS = 256  # of one frame's values
_MOST_CREDIT = 4  # A node may save up the energy of so many frames.


class VectorModulator(Modulator):
    """Sends on the subcarriers only in frames that it has a Load for."""

    def __init__(
        self,
        experiment: Experiment,
        node: int,
        layout: Layout,
        source: Source,
        radio: Capabilities = PLUTO,
    ) -> None:
        super().__init__(experiment, node, layout, source, radio)
        self._grid = Subcarriers(experiment, layout)
        self._allowance = experiment.nodes[node].power_limit * self._grid.slots  # energy a frame
        self._credit, self._scale = 0.0, 1.0
        self._waiting: dict[int, tuple[Load, list[bytes]]] = {}
        self._n = np.arange(2 * layout.air.slot)  # A timing trim can lengthen a slot.
        turns = np.outer(self._grid.frequencies, self._n)
        self._waves = (np.exp(2j * np.pi * turns) * self._to_dac).astype(np.complex64)

    def take(self, message: Load | Values) -> None:
        """Keep a Load, or the values that follow it, until its frame is made."""
        if isinstance(message, Load):
            self._waiting[message.frame] = (message, [])
            if len(self._waiting) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]
        elif (kept := self._waiting.get(message.frame)) and (
            len(kept[1]) == message.part < _MOST_PARTS
        ):
            kept[1].append(message.data)

    def frame(self, command: Steer, frame: int, index: int, lead: int) -> tuple[Complex, Report]:
        """The frame's pilots, with its Load added if that has come and keeps within the limits."""
        samples, report = super().frame(replace(command, first_frame=None), frame, index, lead)
        load, parts = self._waiting.pop(frame, (None, []))
        if load and load.scale:
            self._scale = load.scale
        if self._scale < 1:
            samples *= self._scale
        cells = None
        if load and load.epoch == command.epoch:
            # The message may be malformed, or some values may not have come.
            with suppress(ValueError), np.errstate(all="ignore"):
                cells = self._cells(load, b"".join(parts))
        if load is None or cells is None:
            return samples, report

        with np.errstate(all="ignore"):  # A message may hold any numbers.
            energy = float(np.vdot(cells, cells).real)
            wave = self._wave(cells, load, report.start - index, index, command.ratio)
            peak = abs(wave).max(initial=0.0)
        credit = min(self._credit + self._allowance, _MOST_CREDIT * self._allowance)
        # A clipped sample would make the sum wrong unnoticed, whereas a frame that is withheld is
        # reported, and sent again with other phases.
        if not (energy <= credit and peak <= FULL_SCALE):
            self._credit = credit
            return samples, replace(report, loading=Loading.WITHHELD)
        self._credit = credit - energy
        if self._scale < 1:
            wave, energy = wave * self._scale, energy * self._scale**2
        samples[: len(wave)] += wave * oscillator(*self._carrier, len(wave))
        return samples, replace(report, energy=energy, loading=Loading.SENT)

    def _cells(self, load: Load, data: bytes) -> Complex:
        """A frame's cells [slots, subcarriers] in the paper's units: the values, and soundings.

        Raises ValueError if the Load is malformed, or `data` does not hold all of its values.
        """
        grid = self._grid
        cells = np.zeros((grid.slots, grid.count), np.complex64)
        weights = np.frombuffer(load.weights, "<c8")
        if weights.any():
            active = np.frombuffer(load.active, np.uint8) != 0
            places = grid.cells(load.frame, active, load.is_paired)
            if len(data) != 4 * load.count:
                raise ValueError
            values = np.frombuffer(data + bytes(-len(data) % (4 * grid.axes)), "<f4")
            values = values.view("<c8") if grid.axes == 2 else values
            cells.reshape(-1)[places[: len(values)]] = values
            cells *= weights
        owners = grid.owners(load.frame, load.count > 0)
        cells[-len(owners) :] = (owners == self._node) * grid.sounding_sizes[self._node]
        return cells

    def _wave(self, cells: Complex, load: Load, start: float, index: int, ratio: float) -> Complex:
        """The samples of the `cells` at baseband.

        The frame starts `start` samples after the node's sample `index`.
        """
        edges = self._slot_edges(start, ratio)[: len(cells) + 1]
        # A slot begins on a whole sample. Turning each subcarrier moves it by the fraction that is
        # left, onto the steadier timing of the Load.
        late = edges[:-1] - (load.start - index + self._edges[: len(cells)] * load.ratio)
        angles = (2 * np.pi * (np.outer(late, self._grid.frequencies) % 1)).astype(np.float32)
        turned = cells * self._grid.phasors(load.frame) * (np.cos(angles) + 1j * np.sin(angles))
        lengths = np.diff(edges)
        longest = lengths.max()
        return (turned @ self._waves[:, :longest])[self._n[:longest] < lengths[:, None]]
