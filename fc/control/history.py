"""The last frames' channels as they were predicted, and as they then arrived."""

import math

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel

_LEAST_OVERLAP = 0.02  # Two phases that agree less than this are as good as unrelated.
_FIT_STEPS = 12


class History:
    """A ring of frames. Arrivals are for a gain of 1 and include the steering, so a perfect
    prediction would give the predicted size. Both are zero for a node that had no lock.
    """

    def __init__(self, nodes: int, frames: int) -> None:
        self.count = 0  # frames ever added
        self._predicted = np.zeros((frames, nodes))
        self._arrived = np.zeros((frames, nodes), complex)

    def add(self, predicted: Real, arrived: Complex) -> None:
        row = self.count % len(self._predicted)
        self._predicted[row], self._arrived[row] = predicted, arrived
        self.count += 1

    def rows(self) -> tuple[Real, Complex]:
        """Each [frames, nodes], the oldest first."""
        size = len(self._predicted)
        order = np.arange(max(0, self.count - size), self.count) % size
        return self._predicted.take(order, 0), self._arrived.take(order, 0)


def phase_errors(arrived: Complex) -> Real:
    """[nodes] in rad^2: the variance of each node's own phase error, from arrivals [frames, nodes].

    An error that all nodes share, such as the wander of the fusion center's clock, does no harm
    and is left out. A Gaussian error of variance v leaves the share exp(-v / 2) of the mean
    arrival. The mean product of two nodes' arrivals shows the product of their two shares, whatever
    error they have in common. With three nodes or more, those products determine each node's share.
    """
    i, q = np.ascontiguousarray(arrived.real), np.ascontiguousarray(arrived.imag)
    sizes = np.sqrt(i * i + q * q)
    ones = np.ones(len(sizes))
    return _fit(ones @ i, ones @ sizes, i.T @ i + q.T @ q, sizes.T @ sizes)


@kernel
def _fit(along: Real, sizes: Real, products: Real, size_products: Real) -> Real:
    """Fit the shares to sums over the frames, of each node [nodes] and each pair [nodes, nodes]."""
    count = len(along)
    alone, pairs = np.empty(count), np.empty((count, count))
    for a in range(count):
        alone[a] = _share(along[a], sizes[a])
        for b in range(count):
            pairs[a, b] = _share(products[a, b], size_products[a, b])
    kept = alone.copy()
    for _ in range(_FIT_STEPS):
        last = kept.copy()
        for a in range(count):
            top = bottom = 0.0
            for b in range(count):
                if b != a and size_products[a, b] > 0:
                    top, bottom = top + pairs[a, b] * last[b], bottom + last[b] ** 2
            if bottom:
                kept[a] = max(math.sqrt(last[a] * _share(top, bottom)), alone[a])
    for a in range(count):
        kept[a] = 0.0 - 2 * math.log(kept[a])
    return kept


@kernel
def _share(top: float, bottom: float) -> float:
    """The share of an arrival that is kept. It is 1 where nothing is known."""
    return min(max(top / bottom, _LEAST_OVERLAP), 1.0) if bottom > 0 else 1.0
