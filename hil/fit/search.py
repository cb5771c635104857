"""The most likely model, and how well the readings pin it down."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from hil.fit.likelihood import Likelihood, Model
from testbed.arrays import Real

MOST_ALPHA = 1 - 1e-8
# The weight of a weak prior. It keeps a noise variance that the data cannot tell from zero near its
# own standard error.
_AWAY_FROM_ZERO = 0.5
# Only this many of the least noisy sensors get a standard error for their noise variance. The
# variances of the noisier ones are known more precisely.
_MOST_WITH_ERRORS = 6


class Found(NamedTuple):
    model: Model
    log_likelihood: float
    alpha_error: float  # standard error
    noise_errors: Real  # [sensors]: standard errors, relative; 0 for noises that were given


def most_likely(likelihood: Likelihood, start: Model, ties: Real, least: Real) -> Found:
    """The most likely model for readings of about unit variance.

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
