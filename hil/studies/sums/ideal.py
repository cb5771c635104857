"""Sums on `model`: the same subcarriers, limits and noise, with channels that are known exactly."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np

from fc.sums.inversion import invert
from fc.sums.outcome import Summed
from hil.channels.traces.trace import load_trace
from hil.process.progress import Interrupted, Notify
from hil.sim import wideband
from hil.sim.fading import Fading
from hil.studies.sums.calls import CallSocket, Request
from testbed.experiment import Experiment
from testbed.frame import IF, Layout
from testbed.seeds import stream
from testbed.subcarriers import Subcarriers


def compute(experiment: Experiment, folder: Path, notify: Notify, stop: Interrupted) -> None:
    """Serve calls until `stop`."""
    ideal = _Ideal(experiment)
    with closing(CallSocket()) as calls:
        calls.announce(folder, notify)
        while request := calls.next_request(stop):
            calls.answer(ideal.sum(request))


class _Ideal:
    def __init__(self, experiment: Experiment) -> None:
        self._layout = layout = Layout(experiment.air, len(experiment.nodes))
        self._grid = grid = Subcarriers(experiment, layout)
        self._channels = load_trace(experiment) or Fading(experiment)
        paths = [wideband.Path(experiment, node) for node in range(layout.nodes)]
        self._shapes = np.array([path.response(IF + grid.frequencies) for path in paths])
        self._rng, self._noise = stream(experiment.seed, "sums"), experiment.fc.noise_variance
        self._frame = 0

    def sum(self, request: Request) -> Summed:
        call, grid, seconds = request.call, self._grid, self._layout.duration
        sizes, began, first = np.array(call.sizes), self._frame, 0
        deviations, energy = np.empty(call.count), np.zeros(len(sizes))
        while first < call.count:
            channels = self._channels.at(np.array([self._frame * seconds]))[0]
            level, active, weights, _ = invert(grid, self._shapes * channels[:, None], sizes)
            cells = grid.cells(self._frame, active)[: math.ceil((call.count - first) / grid.axes)]
            # A number lies on one axis, and meets half of the noise.
            deviations[first : first + len(cells) * grid.axes] = math.sqrt(self._noise / 2) / level
            energy += grid.axes * (abs(weights) ** 2)[:, cells % grid.count].sum(axis=1)
            first, self._frame = first + len(cells) * grid.axes, self._frame + 1
        values = sizes @ request.vectors + deviations * self._rng.standard_normal(call.count)
        noise, frames = float(np.mean(deviations**2)), self._frame - began
        times, powers = (began * seconds, frames * seconds), energy / (frames * grid.slots)
        return Summed(call, values.tobytes(), noise, noise, *times, frames, {}, powers.tolist())
