"""The last frames' channels as they were predicted, and as they then arrived."""

import numpy as np

from testbed.arrays import Complex, Real

_LEAST_OVERLAP = 0.02  # of two phases: below it they are as good as unrelated
_FIT_STEPS = 12


class History:
    """A ring of frames. Arrivals are for a gain of 1 and include the steering, so a perfect
    prediction would give the predicted size. Both are zero for a node that had no lock.
    """

    def __init__(self, nodes: int, frames: int) -> None:
        self.count = 0  # frames ever added
        self._predicted = np.zeros((frames, nodes))
        self._arrived = np.zeros((frames, nodes), complex)

    def add(self, predicted: list[float], arrived: list[complex]) -> None:
        row = self.count % len(self._predicted)
        self._predicted[row], self._arrived[row] = predicted, arrived
        self.count += 1

    def rows(self) -> tuple[Real, Complex]:
        """Each [frames, nodes], the oldest first."""
        size = len(self._predicted)
        order = np.arange(max(0, self.count - size), self.count) % size
        return self._predicted[order], self._arrived[order]


def phase_errors(arrived: Complex) -> Real:
    """[nodes] in rad^2: the variance of each node's own phase error, from arrivals [frames, nodes].

    What all nodes share, such as the fusion center's wander, does no harm and is left out. A
    Gaussian error of variance v keeps the share exp(-v / 2) of an arrival. For two nodes' errors
    against each other those shares multiply, and three nodes or more settle each factor.
    """
    sizes = abs(arrived)
    alone = _ratio(arrived.real.sum(axis=0), sizes.sum(axis=0))
    pairs = _ratio((arrived.conj().T @ arrived).real, sizes.T @ sizes)
    known = (sizes.T @ sizes > 0) & ~np.eye(len(alone), dtype=bool)
    kept = alone
    for _ in range(_FIT_STEPS):
        fitted = _ratio((known * pairs) @ kept, known @ kept**2)
        kept = np.where(known.any(axis=1), np.maximum(np.sqrt(kept * fitted), alone), alone)
    return -2 * np.log(kept) + 0.0


def _ratio(top: Real, bottom: Real) -> Real:
    """A share of an arrival; all of it where nothing is known."""
    return np.divide(top, bottom, np.ones_like(top), where=bottom > 0).clip(_LEAST_OVERLAP, 1)
