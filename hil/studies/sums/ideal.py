"""Sums on `model`: the same subcarriers, limits and noise, with no clocks and no feedback delay."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np

from fc.sums.inversion import invert
from fc.sums.outcome import Summed, Unsteady
from hil.channels.traces.trace import load_trace
from hil.process.progress import Interrupted, Notify
from hil.sim import wideband
from hil.sim.fading import Fading
from hil.studies.sums.calls import CallSocket, Request
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.frame import IF, Layout
from testbed.seeds import complex_normal, stream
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
        # As in tracking, the estimate is the best linear one of a channel of the path loss's power.
        self._error_share = share = experiment.simulator.channel_error
        distances = np.array([node.distance for node in experiment.nodes])
        loss = distances**-experiment.simulator.path_loss_exponent
        self._estimate_noise = loss * math.sqrt(share * (1 - share))  # [nodes]: its rms
        self._pilot_rng = stream(experiment.seed, "pilot")

    def sum(self, request: Request) -> Summed:
        """Add one call's vectors, frame by frame. The air stands still between calls."""
        call, grid, seconds = request.call, self._grid, self._layout.duration
        sizes, began, first = np.array(call.sizes), self._frame, 0
        if not sizes.any():
            return Summed(call, bytes(8 * call.count), time=began * seconds)
        deviations, misses, energy = (
            np.empty(call.count),
            np.zeros(call.count),
            np.zeros(len(sizes)),
        )
        while first < call.count:
            channels = self._channels.at(np.array([self._frame * seconds]))[0]
            believed = self._estimated(channels)
            level, active, weights, _ = invert(grid, self._shapes * believed[:, None], sizes)
            cells = grid.cells(self._frame, active)[: math.ceil((call.count - first) / grid.axes)]
            piece = slice(first, first + len(cells) * grid.axes)
            # A number lies on one axis, and meets half of the noise.
            deviations[piece] = math.sqrt(self._noise / 2) / level
            if self._error_share:
                excess = sizes * (channels / believed - 1)
                misses[piece] = self._arriving(excess, request.vectors[:, piece])
            energy += grid.axes * (abs(weights) ** 2)[:, cells % grid.count].sum(axis=1)
            first, self._frame = piece.stop, self._frame + 1
        values = sizes @ request.vectors + misses
        values += deviations * self._rng.standard_normal(call.count)
        noise, frames = float(np.mean(deviations**2)), self._frame - began
        return Summed(
            call,
            values.tobytes(),
            noise + float(np.mean(misses**2)),
            noise,
            time=began * seconds,
            air_time=frames * seconds,
            frames=frames,
            powers=(energy / (frames * grid.slots)).tolist(),
            unsteady=Unsteady.ESTIMATES,
        )

    def _estimated(self, channels: Complex) -> Complex:
        """[nodes]: one frame's estimates of the true `channels`."""
        if not self._error_share:
            return channels
        noise = self._estimate_noise * complex_normal(self._pilot_rng, len(channels))
        return (1 - self._error_share) * channels + noise

    def _arriving(self, gains: Complex, numbers: Real) -> Real:
        """[count]: what is read when `numbers` [nodes, count] arrive with the `gains` [nodes]."""
        if self._grid.axes == 1:
            return gains.real @ numbers
        count = numbers.shape[1]
        cells = np.pad(numbers.astype(float), ((0, 0), (0, count % 2))).view(complex)
        return (gains @ cells).view(float)[:count]
