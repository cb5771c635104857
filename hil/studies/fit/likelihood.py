"""The likelihood of readings x_i[n] = theta[n] + v_i[n], where theta[n] = alpha theta[n-1] + u[n].

The precision-weighted mean of a step's readings holds all that they say about theta, so a scalar
Kalman filter is enough for any number of sensors.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from testbed.arrays import Real
from testbed.compiled import kernel

MOST_ALPHA = 1 - 1e-8
# `_AWAY_FROM_ZERO` is the weight of a weak prior on the log of each noise variance. The prior keeps
# a variance that the data cannot tell from zero at about its own standard error.
_AWAY_FROM_ZERO = 0.5
# Only this many of the least noisy sensors get a standard error for their noise variance. The
# variances of the noisier ones are known more precisely.
_MOST_WITH_ERRORS = 6


class Model(NamedTuple):
    """The model x_i[n] = theta[n] + v_i[n], where theta[n] = alpha theta[n-1] + u[n]."""

    alpha: float
    variance: float  # the stationary variance of theta
    noises: Real  # [sensors]: the variance of each sensor's noise v_i

    @property
    def drive(self) -> float:
        """The variance of the driving noise u in theta[n] = alpha theta[n-1] + u[n]."""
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
        """Give the Kalman filter's innovations under `model`, each divided by its standard
        deviation, for the steps that have a reading.
        """
        merged, precision = self._merged(model)
        prior, spread, _, _ = _filter(merged, precision, model.alpha, model.variance)
        seen = precision > 0
        return (merged - prior)[seen] / np.sqrt(spread[seen] + 1 / precision[seen])

    def consistency(self, model: Model) -> float:
        """The mean normalised innovation squared (NIS), which is 1 if the model holds."""
        return float(np.mean(self.innovations(model) ** 2))

    def mean_square(self, model: Model) -> float:
        """Give the posterior mean of theta^2 under `model`, averaged over the steps with a
        reading.
        """
        merged, precision = self._merged(model)
        passes = _filter(merged, precision, model.alpha, model.variance)
        mean, error, _, _ = _smooth(*passes, model.alpha, model.drive)
        return float(np.mean((mean**2 + error)[precision > 0]))

    def with_gradient(self, model: Model) -> tuple[float, Real]:
        """The log-likelihood of `model`, and its gradient [2 + sensors] with respect to alpha, the
        log of the driving noise's variance, and the log of each sensor's noise variance."""
        alpha, variance, noises = model
        merged, precision = self._merged(model)
        prior, spread, estimate, mse = _filter(merged, precision, alpha, variance)
        scatter = self._squares_about(merged) / noises
        widening = 1 + spread * precision
        value = np.sum(np.log(widening) + (merged - prior) ** 2 * precision / widening)
        value += scatter.sum() + self.counts @ np.log(2 * np.pi * noises)

        # By Fisher's identity, the log-likelihood's gradient is the gradient of the joint
        # log-density of theta and the readings, averaged over theta's posterior.
        mean, error, by_alpha, by_drive = _smooth(prior, spread, estimate, mse, alpha, model.drive)
        # The prior of theta at step 0 also depends on the model. `first` is the derivative of its
        # log-density with respect to the log of theta's variance.
        first = ((mean[0] ** 2 + error[0]) / variance - 1) / 2
        by_alpha += first * 2 * alpha / (1 - alpha**2)
        by_noises = ((self._squares_about(mean) + error @ self._present) / noises - self.counts) / 2
        return -float(value) / 2, np.concatenate([[by_alpha, by_drive + first], by_noises])

    def _merged(self, model: Model) -> tuple[Real, Real]:
        """The precision-weighted mean of each step's readings, and its precision, each [steps]."""
        precision = self._present @ (1 / model.noises)
        return self._values @ (1 / model.noises) / np.where(precision, precision, 1), precision

    def _squares_about(self, centre: Real) -> Real:
        """Give the sum over the steps of (reading - `centre`)^2 for each sensor.

        `centre` is [steps].
        """
        distance = self._values - centre[:, None]
        distance *= self._present
        return np.einsum("ni,ni->i", distance, distance)


@kernel
def _filter(
    merged: Real, precision: Real, alpha: float, variance: float
) -> tuple[Real, Real, Real, Real]:
    """Run a scalar Kalman filter over the merged readings [steps]. Returns the prediction, its MSE,
    the estimate and its MSE, each [steps]."""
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
    """Run the Rauch-Tung-Striebel smoother over the Kalman filter's results, each [steps].

    Returns theta's mean and MSE at each step given all steps, and the driving noise's part of the
    log-likelihood's gradient: the derivatives with respect to alpha and to log `drive`.
    """
    mean, error = estimate.copy(), mse.copy()
    by_alpha = by_drive = 0.0
    for n in range(len(mean) - 1, 0, -1):
        # `pull` is the smoothed mean of the driving noise u[n], divided by the variance of u.
        pull = (mean[n] - prior[n]) / spread[n]
        learnt = (spread[n] - error[n]) / spread[n] ** 2
        carried = alpha * mse[n - 1]
        mean[n - 1] += carried * pull
        error[n - 1] -= carried**2 * learnt
        by_alpha += pull * mean[n - 1] - carried * learnt
        by_drive += drive * (pull**2 - learnt) / 2
    return mean, error, by_alpha, by_drive


class Found(NamedTuple):
    """The most likely model, and how precisely the readings determine it."""

    model: Model
    log_likelihood: float
    alpha_error: float  # the standard error of alpha
    noise_errors: Real  # [sensors]: each noise variance's relative standard error; 0 if fixed


def most_likely(likelihood: Likelihood, start: Model, ties: Real, least: Real) -> Found:
    """Find the maximum-likelihood model and its standard errors, for readings of about unit
    variance.

    No noise variance falls below its entry of `least`. `ties` is [sensors, free], and the logs of
    the noise variances move from their start by `ties @ free`. So the identity matrix fits each one
    separately, a column of ones scales them together, and a matrix with no columns keeps them
    fixed.
    """

    def model_at(point: Real) -> Model:
        alpha = float(np.tanh(point[0]))
        noises = start.noises * np.exp(ties @ point[2:])
        return Model(alpha, float(np.exp(point[1]) / (1 - alpha**2)), noises)

    def cost(point: Real) -> tuple[float, Real]:
        model = model_at(point)
        value, slope = likelihood.with_gradient(model)
        by_free = slope[2:] @ ties + _AWAY_FROM_ZERO
        slope = np.concatenate([[slope[0] * (1 - model.alpha**2), slope[1]], by_free])
        return -value - _AWAY_FROM_ZERO * point[2:].sum(), -slope

    limit = np.arctanh(MOST_ALPHA)
    room = np.log(least / start.noises)
    bounds = [(-limit, limit), (-35.0, 5.0), *((room[tie > 0].max(), 25.0) for tie in ties.T)]
    first = np.concatenate([[np.arctanh(start.alpha), np.log(start.drive)], np.zeros(len(ties.T))])
    options = {"ftol": 1e-13, "gtol": 1e-3, "maxfun": 300, "maxcor": 30}
    point = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x

    model = model_at(point)
    quietest = np.argsort(model.noises @ ties)[:_MOST_WITH_ERRORS]
    axes = np.concatenate([[0, 1], 2 + quietest])
    nudges, slope = 1e-4 * np.eye(len(point))[axes], cost(point)[1]
    curvature = np.array([(cost(point + nudge)[1] - slope)[axes] / 1e-4 for nudge in nudges])
    sizes, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    errors = np.sqrt(directions**2 @ (1 / np.maximum(sizes, 1e-2)))
    value = likelihood.with_gradient(model)[0]
    return Found(model, value, errors[0] * (1 - model.alpha**2), ties[:, quietest] @ errors[2:])
