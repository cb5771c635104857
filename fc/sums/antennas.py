"""Sums with several antennas: the combiner that a frame is planned for, and the one that reads it.

A frame is planned for the combiner that makes the weakest node strongest, and the nodes invert
their channels through that combiner. The frame is read with the combiner that brings the nodes
closest to their intended arrivals. That is the planned one if the channels were predicted exactly,
and otherwise it corrects a part of the error. A replay therefore needs no record of the plan.
"""

import cmath

import numpy as np

from fc.allocation.kernels.combining import for_weakest, solve_in_place
from fc.receiver.combiner import Combiner, to_unit_noise
from fc.receiver.paths import predict_paths
from fc.receiver.receiver import Reception
from fc.sums.responses import RESPONSE, Responses
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.compiled import Table, kernel
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.subcarriers import Subcarriers

# The fit of a combiner counts this share of the noise. Counting all of it would give the least MSE,
# but would weight weak nodes down, which only the power control should decide.
_NOISE_SHARE = 0.3
# With real packing, an error across the axis is not read, and the fit counts only this share of it.
# Some must count, because a wandering phase turns such an error onto the axis.
_ACROSS = 0.03
_RIGID = 100.0  # the weight of the equation that keeps the nodes' mean arrival real


class SumAntennas:
    """Learns each antenna's frequency responses, and gives the Adder its frames through a combiner.

    `responses` is the Adder's own. It is filled here with the responses through the combiner.
    """

    def __init__(
        self,
        experiment: Experiment,
        grid: Subcarriers,
        layout: Layout,
        idle: Reception,
        responses: Responses,
        along: Real,
    ) -> None:
        """Prepare a frequency response for each antenna and node. `along` [slots] is each slot's
        time, from 0 at the last frame's pilots to 1 at this frame's."""
        count, gate = experiment.fc.antennas, experiment.receiver.gate
        self._grid, self._layout, self._responses, self._along = grid, layout, responses, along
        self._combiner = Combiner(experiment, layout, idle)
        self._table = np.zeros((count, layout.nodes, grid.count), RESPONSE)
        self.values = self._table["value"]  # responses [antennas, nodes, subcarriers]
        self._each = [Responses(grid, layout, gate, idle.locks, table) for table in self._table]
        # `_cells` [antennas, slots, subcarriers] are the last frame's, and `_arrivals` are its
        # nodes' arrivals for a gain of 1.
        self._cells = np.zeros((count, grid.slots, grid.count), np.complex64)
        self._arrivals = self._interpolated(idle)
        gains = np.zeros((layout.nodes, grid.count), complex)  # These calls compile the kernels.
        self._choose(idle, gains, gains, np.ones(grid.count), 1.0, 1)
        _ready(self._table, np.ones(count), responses.ready)

    def learn(self, heard: Reception, owners: Ints, sent: Flags, jumped: Flags | None) -> bool:
        """Update each antenna's frequency responses from a frame's soundings. Gives whether any
        response has changed abruptly."""
        assert heard.antennas
        self._cells = np.array([frame.cells for frame in heard.antennas.frames])
        self._arrivals, changed = self._interpolated(heard), False
        for a, weight in enumerate(heard.antennas.weights.tolist()):
            if weight:
                known = (owners, self._arrivals[a], sent, heard.noise / weight**2, jumped)
                changed |= self._each[a].learn(self._cells[a], *known)
        return changed

    def review(self, heard: Reception) -> None:
        """Update which nodes are `ready` to send, as `Responses.review` does with one antenna.

        A node is ready once one antenna knows its response well, and all have sounded it.
        """
        assert heard.antennas
        ready, weights = self._responses.ready, heard.antennas.weights
        ready[:] = False
        for responses, weight in zip(self._each, weights.tolist(), strict=True):
            responses.review(heard.locks, heard.noise / (weight or 1.0) ** 2)
            ready |= responses.ready
        _ready(self._table, weights, ready)

    def combine(
        self, heard: Reception, gains: Complex, meant: Complex, places: Ints, over_levels: Real
    ) -> tuple[Reception, Complex, float]:
        """Combine the antennas' cells of the frame that `learn` last took, through the combiner
        that best brings the nodes to their intended arrivals.

        The nodes sent the cells `places` with `gains`, and were `meant` to arrive with that rms
        once multiplied by `over_levels`. Those are [nodes, subcarriers] and [subcarriers], or
        broadcast to that. Gives the reception as at one antenna, its cells [slots, subcarriers],
        and the power in an empty cell.
        """
        assert heard.antennas
        count = self._grid.count
        shares = np.bincount(places % count, minlength=count) / len(places)
        noise = heard.noise * float((shares * over_levels**2).sum())
        meant, slots = meant + np.zeros(gains.shape), places.item(-1) // count + 1
        factors = self._choose(heard, gains * over_levels, meant, shares, noise, slots)
        quiet = np.array([frame.quiet for frame in heard.antennas.frames])
        left = (factors[:, None] * quiet).sum(axis=0)
        cells = (factors[:, None, None] * self._cells).sum(axis=0).astype(np.complex64)
        return self._combiner.through(heard), cells, np.vdot(left, left).real.item() / len(left)

    def _choose(
        self,
        heard: Reception,
        gains: Complex,
        meant: Complex,
        shares: Real,
        noise: float,
        slots: int,
    ) -> Complex:
        """Set the combiner for the first `slots` of a frame, and the responses through it.

        Gives the factors [antennas] by which each antenna's own counts are multiplied.
        """
        assert heard.antennas
        weights, covariance = heard.antennas.weights, heard.antennas.covariance
        channels = self._arrivals[:, :, slots // 2] * weights[:, None]
        combiners, across = self._combiner.combiners, _ACROSS if self._grid.axes == 1 else 1.0
        _fit(channels, self._table, gains, meant, shares, covariance * noise, across, combiners[0])
        to_unit_noise(combiners[0], covariance)
        combiners[1:] = combiners[0]
        _combine_responses(channels, self._table, weights, combiners[0], self._responses.table)
        return combiners[0].conj() * weights

    def _interpolated(self, heard: Reception) -> Complex:
        assert heard.antennas
        return _interpolate(heard.antennas.paths, heard.locks, self._along, self._layout.pilot_lag)


class WeakestFirst:
    """Plans each coming frame's combiner, which makes the weakest node strongest. The frame's Loads
    and its commands then share that combiner."""

    def __init__(self, layout: Layout, grid: Subcarriers, idle: Reception) -> None:
        assert idle.antennas
        self._layout, self._root_powers = layout, np.sqrt(grid.powers)
        count = len(idle.antennas.weights)
        self._last: Complex = np.full(count, count**-0.5, complex)
        self._planned: dict[int, Complex] = {}  # each coming frame's combiner
        self.plan(idle, 0, np.zeros(layout.nodes))  # This compiles the kernels.

    def channels(self, heard: Reception, frame: int, weights: Real) -> Complex:
        """The channels [antennas, nodes] in `frame`, in counts times the antennas' `weights`."""
        assert heard.antennas
        ahead = max(self._layout.delay(frame - heard.frame), 0.0)
        return predict_paths(heard.antennas.paths, heard.locks, weights, ahead)[0]

    def plan(self, heard: Reception, frame: int, sizes: Real) -> Complex:
        """Each antenna's part [antennas, nodes] of the channels through the combiner of `frame`.

        The parts are in ADC counts. The first call for a frame chooses its combiner, for vectors
        with the rms `sizes` [nodes], and later calls only predict the channels afresh.
        """
        assert heard.antennas
        channels = self.channels(heard, frame, heard.antennas.weights)
        if frame not in self._planned:
            self._last = self._last.copy()
            for_weakest(channels, sizes / self._root_powers, self._last)
            self._planned = {k: x for k, x in self._planned.items() if k > heard.frame}
            self._planned[frame] = self._last
        return self._planned[frame].conj()[:, None] * channels


@kernel
def _interpolate(paths: Table, locks: Table, along: Real, pilot_lag: float) -> Complex:
    """Give the complex gain [antennas, nodes, slots] with which each node arrives at each antenna,
    interpolated between the pilots."""
    arrivals = np.empty((len(paths), len(locks), len(along)), np.complex128)
    for node, lock in enumerate(locks):
        phase = lock.sent.phase + lock.sent.rate * pilot_lag
        early, late = (
            cmath.rect(1.0, phase - lock.sent.rate * lock.tracker.dt),
            cmath.rect(1.0, phase),
        )
        for a in range(len(paths)):
            before, after = paths[a, node].before * early, paths[a, node].tracker.channel * late
            for slot, share in enumerate(along):
                arrivals[a, node, slot] = before + (after - before) * share
    return arrivals


@kernel
def _ready(responses: Table, weights: Real, ready: Flags) -> None:
    """Take a node out of `ready` if an antenna in use has no sounding of one of its subcarriers."""
    for a, weight in enumerate(weights):
        for node in range(len(ready)):
            for response in responses[a, node]:
                ready[node] &= weight == 0 or response.count > 0


@kernel
def _fit(
    channels: Complex,
    responses: Table,
    gains: Complex,
    meant: Complex,
    shares: Real,
    noise: Complex,
    across: float,
    combiner: Complex,
) -> None:
    """Set `combiner` by least squares, so that the nodes arrive as they were `meant` to.

    `channels` is [antennas, nodes], `noise` is the covariance at the antennas, and `shares`
    [subcarriers] of the numbers lie on each subcarrier. An error across the real axis counts with
    the weight `across`, so the unknowns are the combiner's real and imaginary parts. If nothing was
    sent, `combiner` is left as it is.
    """
    count = len(channels)
    matrix, vector = (
        np.zeros((2 * count, 2 * count), np.complex128),
        np.zeros(2 * count, np.complex128),
    )
    row, mean, power = np.empty(count, np.complex128), np.zeros(count, np.complex128), 0.0
    for node in range(len(gains)):
        for k, share in enumerate(shares):
            if share and gains[node, k]:
                aim = meant[node, k]
                for a in range(count):
                    row[a] = channels[a, node] * responses[a, node, k].value * gains[node, k]
                    mean[a] += share * aim.conjugate() * row[a]
                power += share * (aim.real**2 + aim.imag**2)
                _add_equation(matrix, vector, row, 1 + 0j, aim, share)
                _add_equation(matrix, vector, row, -1j, aim, share * across)
    if not power:
        return
    # The Adder divides by the mean arrival, which must therefore not turn the result.
    _add_equation(matrix, vector, mean, -1j, 0j, _RIGID / power)
    for a in range(count):
        for b in range(count):
            part = noise[a, b] * (_NOISE_SHARE * (1 + across) / 2)
            matrix[a, b] += part.real
            matrix[count + a, count + b] += part.real
            matrix[a, count + b] -= part.imag
            matrix[count + a, b] += part.imag
    solve_in_place(matrix, vector)
    for a in range(count):
        combiner[a] = complex(vector[a].real, vector[count + a].real)


@kernel
def _add_equation(
    matrix: Complex, vector: Complex, row: Complex, axis: complex, aim: complex, weight: float
) -> None:
    """Add real(axis * u^H row) = real(axis * aim) to the normal equations for u's two parts."""
    count = len(row)
    for i in range(2 * count):
        left = (row[i] * axis).real if i < count else (row[i - count] * axis).imag
        vector[i] += weight * left * (aim * axis).real
        for j in range(count):
            right = row[j] * axis
            matrix[i, j] += weight * left * right.real
            matrix[i, count + j] += weight * left * right.imag


@kernel
def _combine_responses(
    channels: Complex, responses: Table, weights: Real, combiner: Complex, combined: Table
) -> None:
    """Fill `combined` [nodes, subcarriers] with the nodes' frequency responses through `combiner`,
    from each antenna's in `responses`.

    Each antenna's response counts by that antenna's share of the node's channel. A response's
    `weight` is the noise over the variance of the response's error.
    """
    for node in range(len(combined)):
        whole = 1e-150 + 0j
        for a in range(len(channels)):
            whole += combiner[a].conjugate() * channels[a, node]
        for response in combined[node]:
            response.value, response.weight = 0j, 1e-300
        for a, weight in enumerate(weights):
            share = combiner[a].conjugate() * channels[a, node] / whole
            for k, response in enumerate(combined[node]):
                if share:
                    response.value += share * responses[a, node, k].value
                    known = responses[a, node, k].weight * weight**2 + 1e-300
                    response.weight += (share.real**2 + share.imag**2) / known
        for response in combined[node]:
            response.weight = 1 / response.weight
