"""Biases and noises from the differences between sensors, in which theta cancels."""

import numpy as np

from testbed.arrays import Real

_LEAST_SHARED = 10  # rows that two sensors must have in common
_LEAST_DRIFT = 0.2  # a lower correlation from row to row does not mislead the likelihood


class Pairs:
    """The statistics of the differences between each two sensors.

    `readings` is [steps, sensors], near zero on average, and NaN where missing.
    """

    def __init__(self, readings: Real) -> None:
        counts, means, squares = _moments(readings)
        self._linked = (counts >= _LEAST_SHARED) & ~np.eye(len(counts), dtype=bool)
        self._counts = counts * self._linked
        self._variances = np.maximum(squares - means**2, 0) * self._linked
        self.biases = self._biases(means, np.nanmean(readings, axis=0))
        self.alone = ~self._linked.any(axis=1)  # [sensors]: no other was read at the same times

        # Half the mean square of a difference's change is its variance times 1 - correlation.
        steps, _, changes = _moments(np.diff(readings, axis=0))
        usable = (self._variances > 0) & (steps >= _LEAST_SHARED)
        correlations = 1 - changes[usable] / (2 * self._variances[usable])
        self.correlation = float(correlations.max(initial=0))
        self.drifts = bool((correlations > _LEAST_DRIFT + 3 / np.sqrt(steps[usable])).any())

    def shared_noises(self) -> Real:
        """[sensors]: half the variance of each one's differences from the others."""
        halves = self._variances.sum(axis=1) / np.maximum(self._linked.sum(axis=1), 1) / 2
        return np.where(self.alone, halves.max(), halves)

    def noises(self) -> Real:
        """[sensors]: the noise variances, by the three-cornered hat.

        The variance of a pair's difference is the sum of their two noise variances. With few
        independent rows the solution is uncertain, so each sensor gets at least a part of its
        `shared_noises`. The fewer such rows there are, the larger that part is.
        """
        shared, links = self.shared_noises(), self._linked.astype(float)
        # Solve s_i + s_j = variance_ij by least squares. Where that has many solutions, as with two
        # sensors, this takes the one nearest to the even split.
        normal = np.diag(links.sum(axis=1)) + links
        change = np.linalg.lstsq(normal, self._variances.sum(axis=1) - normal @ shared)[0]
        square = min(self.correlation, 1) ** 2
        independent = self._counts.max(axis=1) * (1 - square) / (1 + square)
        return np.maximum(shared + change, shared * 4 / np.sqrt(np.maximum(independent, 16)))

    def _biases(self, differences: Real, means: Real) -> Real:
        """Solve b_i - b_j = difference_ij by least squares, for biases that sum to zero.

        Where sensors have no rows in common, the means of their own readings give the difference.
        """
        weights = self._counts / np.maximum(self._variances, 1e-6)
        laplacian = np.diag(weights.sum(axis=1)) - weights
        wanted = (weights * differences).sum(axis=1) - laplacian @ means
        biases = means + np.linalg.lstsq(laplacian, wanted, rcond=1e-12)[0]
        return biases - biases.mean()


def _moments(readings: Real) -> tuple[Real, Real, Real]:
    """[sensors, sensors] each: the count, mean and mean square of x_i - x_j."""
    present = np.isfinite(readings).astype(float)
    values = np.nan_to_num(readings)
    counts, sums, squares = present.T @ present, values.T @ present, (values**2).T @ present
    rows = np.maximum(counts, 1)
    return counts, (sums - sums.T) / rows, (squares + squares.T - 2 * values.T @ values) / rows
