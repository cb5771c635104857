"""Learns each node's frequency response over the subcarriers, from its soundings.

The response is relative to the channel that the node's pilots show. The loop follows that channel
from frame to frame, so the response changes slowly, and can be averaged over many frames.
"""

import math

import numpy as np

from fc.receiver.demodulator import power_of
from fc.receiver.locks import State
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.compiled import Table, kernel, record
from testbed.frame import Layout
from testbed.subcarriers import Subcarriers

_MEMORY = 0.4  # s over which a node's frequency response is averaged
_MOST = 64  # Each subcarrier's estimate counts as so many soundings at most, to stay adaptable.
# A node's frequency response is known well enough once its error has under this share of its power.
_GOOD = 1e-3
# A node needs at least _FEWEST soundings of each subcarrier. After _ENOUGH it is ready in any case,
# since a weak node's frequency response never reaches _GOOD.
_FEWEST, _ENOUGH = 2, 48
_CHANGED = 0.1  # Soundings that miss by this share of their power show a slip or a new echo.
_SETTLED = 8  # A node's phase is predicted well enough after so many pilots.

# RESPONSE is one node's frequency response on one subcarrier, as a weighted mean of its soundings.
RESPONSE = record(value=complex, weight=float, count=float)


class Responses:
    """Learns each node's frequency response over the subcarriers, relative to the channel
    that its pilots show."""

    def __init__(
        self,
        grid: Subcarriers,
        layout: Layout,
        gate: float,
        locks: Table,
        table: Table | None = None,
    ) -> None:
        """Keep the frequency responses in `table` [nodes, subcarriers] of RESPONSE, or else in a
        new table."""
        self.table = np.zeros((layout.nodes, grid.count), RESPONSE) if table is None else table
        self.values = self.table["value"]
        self.ready: Flags = np.zeros(layout.nodes, bool)  # the nodes that can take part in a sum
        self._constants = (
            grid.sounding_amplitudes,
            float(gate),
            math.exp(-layout.duration / _MEMORY),
        )
        self._none_jumped: Flags = np.zeros(layout.nodes, bool)
        cells = np.zeros((0, grid.count), np.complex64)  # These calls compile the kernels.
        self.learn(cells, np.zeros(cells.shape, np.int16), cells.astype(complex), self.ready, 1.0)
        self.channels(np.zeros(layout.nodes, complex))
        self.review(locks, 1.0)

    def learn(
        self,
        cells: Complex,
        owners: Ints,
        arrivals: Complex,
        sent: Flags,
        noise: float,
        jumped: Flags | None = None,
    ) -> bool:
        """Update the nodes' frequency responses from a frame's soundings, and say whether one has
        suddenly changed.

        `cells` [slots, subcarriers] is what was received. Its last slots hold the soundings, and
        `owners` gives the node that sounds in each of their cells, or -1. `arrivals` [nodes, slots]
        is each node's channel at the pilots' frequency, and `sent` marks the nodes that sounded.
        If a node's phase has `jumped`, its soundings are checked but not learnt from.
        """
        flags = (sent, self._none_jumped if jumped is None else jumped, self.ready)
        return _learn(self.table, cells, owners, arrivals, *flags, noise, *self._constants)

    def channels(self, at_pilots: Complex) -> Complex:
        """Give the channels [nodes, subcarriers] of nodes whose channels at the pilots' frequency
        are `at_pilots` [nodes]."""
        return _channels(self.table, at_pilots)

    def review(self, locks: Table, noise: float) -> None:
        """Update which nodes are `ready` to send, and forget the frequency responses of nodes that
        have lost their locks."""
        _review(self.table, locks, noise, self.ready)


@kernel
def _learn(
    responses: Table,
    cells: Complex,
    owners: Ints,
    arrivals: Complex,
    sent: Flags,
    jumped: Flags,
    ready: Flags,
    noise: float,
    sizes: Real,
    gate: float,
    decay: float,
) -> bool:
    for response in responses.ravel():
        kept = decay * min(1.0, _MOST / max(response.count, 1.0))
        response.weight, response.count = response.weight * kept, response.count * kept
    tries, excess = np.zeros(len(sent)), np.zeros(len(sent))
    for row in range(len(owners)):
        slot = len(cells) - len(owners) + row
        for k, node in enumerate(owners[row]):
            if node >= 0 and sent[node]:
                response, known = responses[node, k], arrivals[node, slot] * sizes[node]
                miss = cells[slot, k] - known * response.value
                tries[node] += 1
                excess[node] += power_of(miss) - _CHANGED * power_of(known * response.value)
                if not jumped[node]:
                    response.weight, response.count = (
                        response.weight + power_of(known),
                        response.count + 1,
                    )
                    response.value += miss * known.conjugate() / (response.weight + 1e-300)
    changed = False
    for node, n in enumerate(tries):
        # Noise alone exceeds the limit below in fewer than one frame in a million.
        if ready[node] and excess[node] > 1.5 * noise * (n + gate * (5 * math.sqrt(n) + 8)):
            changed = True
            _forget(responses[node])
    return changed


@kernel
def _review(responses: Table, locks: Table, noise: float, ready: Flags) -> None:
    for node, lock in enumerate(locks):
        if lock.state < State.FOLLOWING:
            _forget(responses[node])
        error, power, fewest = 0.0, 0.0, math.inf
        for response in responses[node]:
            error, power = (
                error + noise / (response.weight + 1e-30),
                power + power_of(response.value),
            )
            fewest = min(fewest, response.count)
        known = fewest >= _FEWEST and (error < _GOOD * power or fewest >= _ENOUGH)
        ready[node] = known and lock.state == State.LOCKED and lock.tracker.pilots >= _SETTLED


@kernel
def _channels(responses: Table, at_pilots: Complex) -> Complex:
    channels = np.empty((responses.shape[0], responses.shape[1]), np.complex128)
    for node, channel in enumerate(at_pilots):
        for k, response in enumerate(responses[node]):
            channels[node, k] = response.value * channel
    return channels


@kernel
def _forget(responses: Table) -> None:
    for response in responses:
        response.weight = response.count = 0.0
