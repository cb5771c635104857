"""The likelihood of readings x_i[n] = theta[n] + v_i[n], where theta[n] = alpha theta[n-1] + u[n].

The precision-weighted mean of a step's readings holds all that they say about theta, so a scalar
Kalman filter is enough for any number of sensors.
"""

from typing import NamedTuple

import numpy as np

from testbed.arrays import Real
from testbed.compiled import kernel


class Model(NamedTuple):
    alpha: float
    variance: float  # of theta
    noises: Real  # [sensors]: the variance of each v_i

    @property
    def drive(self) -> float:
        """The variance of u."""
        return self.variance * (1 - self.alpha**2)


class Likelihood:
    """The likelihood of `readings`, [steps, sensors], as a function of the model.

    The mean and the biases must have been subtracted. A missing reading is NaN.
    """

    def __init__(self, readings: Real) -> None:
        present = np.isfinite(readings)
        self._values, self._present = np.where(present, readings, 0.0), present.astype(float)
        self.counts = self._present.sum(axis=0)

    def innovations(self, model: Model) -> Real:
        """Each innovation over its standard deviation, for the steps that have a reading."""
        merged, precision = self._merged(model)
        prior, spread, _, _ = _filter(merged, precision, model.alpha, model.variance)
        seen = precision > 0
        return (merged - prior)[seen] / np.sqrt(spread[seen] + 1 / precision[seen])

    def consistency(self, model: Model) -> float:
        return float(np.mean(self.innovations(model) ** 2))

    def mean_square(self, model: Model) -> float:
        """The mean square of theta given all readings, over the steps that have a reading."""
        merged, precision = self._merged(model)
        passes = _filter(merged, precision, model.alpha, model.variance)
        mean, error, _, _ = _smooth(*passes, model.alpha, model.drive)
        return float(np.mean((mean**2 + error)[precision > 0]))

    def with_gradient(self, model: Model) -> tuple[float, Real]:
        """The log-likelihood, and its derivatives by alpha, log drive and each log noise."""
        alpha, variance, noises = model
        merged, precision = self._merged(model)
        prior, spread, estimate, mse = _filter(merged, precision, alpha, variance)
        scatter = self._squares_about(merged) / noises
        widening = 1 + spread * precision
        value = np.sum(np.log(widening) + (merged - prior) ** 2 * precision / widening)
        value += scatter.sum() + self.counts @ np.log(2 * np.pi * noises)

        # Fisher's identity: the gradient is that of the joint density, averaged over theta.
        mean, error, by_alpha, by_drive = _smooth(prior, spread, estimate, mse, alpha, model.drive)
        # Step 0 adds this derivative with respect to the log of theta's variance.
        first = ((mean[0] ** 2 + error[0]) / variance - 1) / 2
        by_alpha += first * 2 * alpha / (1 - alpha**2)
        by_noises = ((self._squares_about(mean) + error @ self._present) / noises - self.counts) / 2
        return -float(value) / 2, np.concatenate([[by_alpha, by_drive + first], by_noises])

    def _merged(self, model: Model) -> tuple[Real, Real]:
        precision = self._present @ (1 / model.noises)
        return self._values @ (1 / model.noises) / np.where(precision, precision, 1), precision

    def _squares_about(self, centre: Real) -> Real:
        """[sensors]: the sum of each one's squared distances from `centre`."""
        distance = self._values - centre[:, None]
        distance *= self._present
        return np.einsum("ni,ni->i", distance, distance)


@kernel
def _filter(
    merged: Real, precision: Real, alpha: float, variance: float
) -> tuple[Real, Real, Real, Real]:
    """For each step: the prediction and its MSE, then the estimate and its MSE."""
    steps = len(merged)
    prior, spread, estimate, mse = (
        np.empty(steps),
        np.empty(steps),
        np.empty(steps),
        np.empty(steps),
    )
    drive = variance * (1 - alpha**2)
    for n in range(steps):
        prior[n] = alpha * estimate[n - 1] if n else 0.0
        spread[n] = alpha**2 * mse[n - 1] + drive if n else variance
        mse[n] = spread[n] / (1 + spread[n] * precision[n])
        estimate[n] = prior[n] + mse[n] * precision[n] * (merged[n] - prior[n])
    return prior, spread, estimate, mse


@kernel
def _smooth(
    prior: Real, spread: Real, estimate: Real, mse: Real, alpha: float, drive: float
) -> tuple[Real, Real, float, float]:
    """The Rauch-Tung-Striebel smoother.

    Returns theta's mean and MSE at each step given all steps, and the part of the gradient that
    comes from u: the derivatives with respect to alpha and to log drive.
    """
    mean, error = estimate.copy(), mse.copy()
    by_alpha = by_drive = 0.0
    for n in range(len(mean) - 1, 0, -1):
        pull = (mean[n] - prior[n]) / spread[n]  # the mean of u[n], over drive
        learnt = (spread[n] - error[n]) / spread[n] ** 2
        carried = alpha * mse[n - 1]
        mean[n - 1] += carried * pull
        error[n - 1] -= carried**2 * learnt
        by_alpha += pull * mean[n - 1] - carried * learnt
        by_drive += drive * (pull**2 - learnt) / 2
    return mean, error, by_alpha, by_drive
