"""Puts a node's part of a sum on the subcarriers, beside its pilots."""

import math

import numpy as np

from sensor_node.modulator import Modulator
from sensor_node.sources import Source
from sensor_node.synthesis import Synthesiser
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import FULL_SCALE, Layout
from testbed.link.messages import Load, Loading, Report, Steer, Values
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.subcarriers import Subcarriers

_MOST_WAITING = 1024  # the most frames whose Loads may wait at a node
_MOST_PARTS = 256  # the most messages that one frame's values may take
_MOST_CREDIT = 4  # A node may save up the unused energy of this many frames.


class VectorModulator(Modulator):
    """Makes a node's frames for sums. A frame carries numbers on the subcarriers only if the fusion
    center has sent a Load for it, and otherwise only pilots."""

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
        # `_allowance` is the energy that the node may spend in one frame.
        self._allowance = experiment.nodes[node].power_limit * self._grid.slots
        self._credit, self._scale = 0.0, 1.0
        self._waiting: dict[int, tuple[Load, list[bytes]]] = {}
        self._synthesise = Synthesiser(self._grid, layout, self._to_dac)
        # The pilots are cells too, on the subcarrier at the IF.
        self._pilot_cells = self._pilots[layout.pilots] / np.float32(self._to_dac)
        self._shape, self._no_delays = (layout.slots, self._grid.count), np.zeros(layout.slots)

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
        """Make a frame's samples and its Report. The frame has its pilots, and the numbers of its
        Load if that has come and keeps within the node's limits."""
        layout, grid, start = self._layout, self._grid, self.start_of(command, frame)
        phase, cycles, turns = self._carrier(command, frame, index, start)
        edges = self._slot_edges(start - index, command.ratio)
        cells, delays, energy = np.zeros(self._shape, np.complex64), self._no_delays, None
        load, parts = self._waiting.pop(frame, (None, []))
        with np.errstate(all="ignore"):  # A message may hold any numbers.
            if load and load.epoch == command.epoch:
                try:
                    self._fill(cells[: grid.slots], load, b"".join(parts))
                except ValueError:  # The message is malformed, or some values have not come.
                    cells[:] = 0
                else:
                    energy = float(np.vdot(cells, cells).real)
                    # A slot can only begin on a whole sample. The remaining fraction of a sample is
                    # applied as a delay on each subcarrier, to match the Load's more precise
                    # timing. A delay of a whole symbol changes nothing.
                    offset = math.remainder(load.start - index, grid.width)
                    delays = edges[:-1] - (self._edges[:-1] * load.ratio + offset)
            pilots = cells[layout.pilots, grid.at_if]
            np.multiply(self._pilot_cells, layout.scramble(frame)[layout.pilots], pilots)
            samples = self._synthesise(cells, edges, delays, cycles, turns)
            loading = self._judge(energy, samples[: edges[grid.slots]])

        if load and load.scale:
            self._scale = load.scale
        if self._scale < 1:
            samples *= self._scale
        spent = energy * self._scale**2 if energy and loading == Loading.SENT else 0.0
        sent = (start, command.ratio, phase, command.rate, (0.0, 0.0), lead, command.basis, spent)
        return samples, Report(command.epoch, frame, *sent, (), command.prediction, loading)

    def _judge(self, energy: float | None, wave: Complex) -> Loading:
        """Decide whether a frame's numbers are sent. Their `energy` is spent, or their samples
        `wave` are zeroed if they would break the power limit or clip.

        A clipped sample would make the sum wrong unnoticed, whereas a frame that is withheld is
        reported, and sent again with other phases. The energy is None with no Load.
        """
        if energy is None:
            return Loading.NONE
        self._credit = min(self._credit + self._allowance, _MOST_CREDIT * self._allowance)
        if energy <= self._credit and abs(wave).max(initial=0.0) <= FULL_SCALE:
            self._credit -= energy
            return Loading.SENT
        wave[:] = 0
        return Loading.WITHHELD

    def _fill(self, cells: Complex, load: Load, data: bytes) -> None:
        """Put a Load's values and soundings into zeros [slots, subcarriers], in the paper's units.

        Raises ValueError if the Load is malformed, or `data` does not hold all of its values.
        """
        grid = self._grid
        weights = np.frombuffer(load.weights, "<c8")
        if any(load.weights):
            places = grid.cells(load.frame, load.active, load.is_paired)
            if len(data) != 4 * load.count:
                raise ValueError
            values = np.frombuffer(data + bytes(-len(data) % (4 * grid.axes)), "<f4")
            values = values.view("<c8") if grid.axes == 2 else values
            cells.reshape(-1)[places[: len(values)]] = values
            cells *= weights
        owners = grid.owners(load.frame, load.count > 0)
        cells[-len(owners) :] = (owners == self._node) * grid.sounding_amplitudes[self._node]
        cells *= grid.phasors(load.frame)
