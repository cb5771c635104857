"""Fits the model to readings: leaves out spikes, subtracts the sensors' biases, maximises the
likelihood, and tests the fit.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from hil.studies.fit.likelihood import MOST_ALPHA, Found, Likelihood, Model, most_likely
from hil.studies.fit.spikes import Mask, find_spikes, resolution
from testbed.arrays import Real
from testbed.experiment.schema import Air

# A fitted noise variance is called uncertain if its relative standard error is above this.
UNCERTAIN = 0.35
WHITE = 0.2  # Innovations count as white if their correlation from step to step is below this.
# A model counts as fitting if its mean normalised innovation squared (NIS) is in this range.
CONSISTENT = (0.7, 1.4)
# A record must span this many of theta's correlation times to show theta's long-run variance.
_LEAST_TURNS = 20
_MOST_HEADROOM = 30.0  # the most `air.headroom` that a fit chooses, in dB
# A fitted noise variance is at least `_LEAST_NOISE`, and theta's variance at least
# `_LEAST_VARIANCE`. Both are shares of the readings' variance.
_LEAST_NOISE, _LEAST_VARIANCE = 1e-10, 1e-4
# Two sensors are compared only if both have readings in at least this many rows.
_LEAST_SHARED = 10
# Sensors' errors count as drifting if they correlate by more than this from row to row. A lower
# correlation does not mislead the likelihood.
_LEAST_DRIFT = 0.2


class Pairs:
    """The statistics of the differences between each pair of sensors, which give the sensors'
    biases and noise variances without knowing theta.

    `readings` is [steps, sensors], near zero on average, and NaN where missing.
    """

    def __init__(self, readings: Real) -> None:
        counts, means, squares = _moments(readings)
        self._linked = (counts >= _LEAST_SHARED) & ~np.eye(len(counts), dtype=bool)
        self._counts = counts * self._linked
        self._variances = np.maximum(squares - means**2, 0) * self._linked
        self.biases = self._biases(means, np.nanmean(readings, axis=0))
        # `alone` [sensors] is true for a sensor that shares too few rows with any other to be
        # compared.
        self.alone = ~self._linked.any(axis=1)

        # For the difference d of two sensors, mean((d[n] - d[n-1])^2) / 2 = var(d) * (1 -
        # correlation), which gives d's correlation from step to step.
        steps, _, changes = _moments(np.diff(readings, axis=0))
        usable = (self._variances > 0) & (steps >= _LEAST_SHARED)
        correlations = 1 - changes[usable] / (2 * self._variances[usable])
        self.correlation = float(correlations.max(initial=0))
        self.drifts = bool((correlations > _LEAST_DRIFT + 3 / np.sqrt(steps[usable])).any())

    def shared_noises(self) -> Real:
        """Estimate each sensor's noise variance [sensors] as if all sensors were equally noisy.

        The estimate is half the mean variance of the sensor's differences from the others.
        """
        halves = self._variances.sum(axis=1) / np.maximum(self._linked.sum(axis=1), 1) / 2
        return np.where(self.alone, halves.max(), halves)

    def noises(self) -> Real:
        """Estimate each sensor's noise variance [sensors] by the three-cornered hat method.

        The variance of a pair's difference is the sum of their two noise variances. With few
        independent rows the solution is uncertain, so each sensor gets at least a part of its
        `shared_noises`. The fewer such rows there are, the larger that part is.
        """
        shared, links = self.shared_noises(), self._linked.astype(float)
        # The noise variances s are the least-squares solution of s_i + s_j = variance_ij over all
        # pairs of sensors. If there are many solutions, as with two sensors, the one nearest to an
        # even split is taken.
        normal = np.diag(links.sum(axis=1)) + links
        change = np.linalg.lstsq(normal, self._variances.sum(axis=1) - normal @ shared)[0]
        square = min(self.correlation, 1) ** 2
        independent = self._counts.max(axis=1) * (1 - square) / (1 + square)
        return np.maximum(shared + change, shared * 4 / np.sqrt(np.maximum(independent, 16)))

    def _biases(self, differences: Real, means: Real) -> Real:
        """Estimate the sensors' biases b [sensors], which sum to zero, by solving b_i - b_j =
        difference_ij by least squares.

        Where sensors have no rows in common, the means of their own readings give the difference.
        """
        weights = self._counts / np.maximum(self._variances, 1e-6)
        laplacian = np.diag(weights.sum(axis=1)) - weights
        wanted = (weights * differences).sum(axis=1) - laplacian @ means
        biases = means + np.linalg.lstsq(laplacian, wanted, rcond=1e-12)[0]
        return biases - biases.mean()


class Sharing(Enum):
    """Why the noise was split evenly among the sensors, and not estimated for each."""

    DRIFT = auto()
    TOO_ALIKE = auto()


class Fit(NamedTuple):
    """A fitted model. A sensor reads mean + bias + scale * (theta + v), with var(theta) = 1."""

    mean: float
    scale: float
    biases: Real  # [sensors]: each sensor's bias in the readings' units; they sum to zero
    model: Model
    alpha_error: float  # the standard error of alpha, if the model holds
    noise_errors: Real  # [sensors]: each noise variance's relative standard error
    spikes: Mask  # [steps, sensors]: readings that the fit left out
    pairs: Pairs
    sharing: Sharing | None
    disagree: bool  # whether the sensors drift apart by about as much as theta varies
    is_trend: bool  # whether the record is too short to show theta's long-run variance
    drive_factor: float  # the factor applied to the fitted variance of theta's driving noise
    consistency: float  # the mean normalised innovation squared (NIS), without the spikes
    run_consistency: float  # the mean NIS with the spikes left in, clipped as a node would clip
    correlation: float  # the correlation of each innovation with the next
    headroom: float  # the `air.headroom` in dB at which only spikes are clipped


def fit_readings(readings: Real) -> Fit:
    """Fit the model of theta and the sensors to `readings`, [steps, sensors] with NaN where
    missing.

    No sensor may be constant.
    """
    spikes = find_spikes(readings)
    spikes[:, ~(np.nanstd(np.where(spikes, np.nan, readings), axis=0) > 0)] = False
    kept = np.where(spikes, np.nan, readings)
    centre, rms = np.nanmean(kept), float(np.sqrt(np.nanvar(kept, axis=0).mean()))
    pairs = Pairs((kept - centre) / rms)
    biases = rms * pairs.biases
    mean = float(np.nanmean(kept - biases))
    clean = (kept - biases - mean) / rms
    likelihood = Likelihood(clean)

    # No noise variance is fitted below the quantisation noise of its sensor's readings, which is a
    # twelfth of their step squared.
    steps = np.array([resolution(own[np.isfinite(own)]) for own in clean.T])
    found, sharing = _search(likelihood, clean, pairs, np.maximum(steps**2 / 12, _LEAST_NOISE))
    model = found.model
    if is_trend := model.alpha > 0.9 and len(clean) * (1 - model.alpha) < _LEAST_TURNS:
        model = _with_drive(model._replace(variance=likelihood.mean_square(model)), model.drive)
    model = model._replace(variance=max(model.variance, _LEAST_VARIANCE))
    powers = model.variance + model.noises
    headroom = _headroom(clean / np.sqrt(powers))
    most = np.sqrt(powers) * 10 ** (headroom / 20)
    whole = Likelihood(np.clip((readings - biases - mean) / rms, -most, most))
    disagree = pairs.drifts and bool(np.median(model.noises) > model.variance / 3)
    is_rough = pairs.drifts or abs(_correlation(likelihood.innovations(model))) > WHITE
    factor = _matching_factor(whole, model) if is_rough and not disagree else 1.0
    model = _with_drive(model, factor * model.drive)
    deviation = float(np.sqrt(model.variance))
    return Fit(
        mean,
        rms * deviation,
        biases,
        Model(model.alpha, 1.0, model.noises / model.variance),
        found.alpha_error,
        found.noise_errors,
        spikes,
        pairs,
        sharing,
        disagree,
        is_trend,
        factor,
        likelihood.consistency(model),
        whole.consistency(model),
        _correlation(likelihood.innovations(model)),
        headroom,
    )


def _headroom(sent: Real) -> float:
    """Give the `air.headroom` in dB at which none of the `sent` values, which are scaled to unit
    power, would clip.

    The result is kept between the default headroom and 30 dB.
    """
    needed = math.ceil(20 * math.log10(np.nanmax(abs(sent))) + 0.5)
    return min(max(needed, Air().headroom), _MOST_HEADROOM)


def _search(
    likelihood: Likelihood, clean: Real, pairs: Pairs, least: Real
) -> tuple[Found, Sharing | None]:
    """Find the maximum-likelihood model.

    Give it with the reason why the noise was split evenly among the sensors, or with None if each
    sensor's noise was estimated.
    """
    sensors = len(least)
    changes = np.array([np.mean(np.diff(own[np.isfinite(own)]) ** 2) for own in clean.T])
    noises = np.maximum(np.where(pairs.alone, changes / 4, pairs.noises()), least)

    def search(noises: Real, ties: Real) -> Found:
        """Maximise the likelihood, starting from the best of several values of alpha.

        One start is not enough, because a weak or fast theta has a flat likelihood.
        """
        variance = max(1 - noises.mean(), 0.05)
        alphas = (-0.5, 0.3, 0.8, 0.95, 0.99, 0.999, 0.9999, 0.99999)
        starts = (Model(alpha, variance, noises) for alpha in alphas)
        start = max(starts, key=lambda model: likelihood.with_gradient(model)[0])
        return most_likely(likelihood, start, ties, least)

    # If the sensors' errors drift, the noise variances are held at their first estimates, because
    # the likelihood would take the smoothest sensor for a perfect one.
    if pairs.drifts:
        is_shared = sensors == 2 or (noises > 0.99 * pairs.shared_noises()).all()
        return search(noises, np.zeros((sensors, 0))), Sharing.DRIFT if is_shared else None
    free = search(noises, np.eye(sensors))
    if sensors > 1 and free.noise_errors.max() > UNCERTAIN:
        equal = search(np.full(sensors, max(noises.mean(), least.max())), np.ones((sensors, 1)))
        if 2 * (free.log_likelihood - equal.log_likelihood) < chdtri(sensors - 1, 0.05):
            return equal, Sharing.TOO_ALIKE
    return free, None


def _matching_factor(likelihood: Likelihood, model: Model) -> float:
    """Give the factor on the driving noise's variance, as near 1 as possible, that brings the mean
    normalised innovation squared into the range CONSISTENT.

    The factor is 1 for a model that holds. Spikes could call for a factor of any size, so the
    search stops at 4. If no factor is enough, the result is 1.
    """
    low, high = CONSISTENT
    is_small = likelihood.consistency(model) < low
    for factor in np.geomspace(1, 0.01, 30) if is_small else np.geomspace(1, 4, 10):
        if low <= likelihood.consistency(_with_drive(model, factor * model.drive)) <= high:
            return float(factor)
    return 1.0


def _with_drive(model: Model, drive: float) -> Model:
    """Give the model with alpha changed so that theta's driving noise has the variance `drive`."""
    square = np.clip(1 - drive / model.variance, 0, MOST_ALPHA**2)
    return model._replace(alpha=float(np.copysign(np.sqrt(square), model.alpha)))


def _correlation(innovations: Real) -> float:
    return float(innovations[1:] @ innovations[:-1] / (innovations @ innovations))


def _moments(readings: Real) -> tuple[Real, Real, Real]:
    """The count, mean and mean square of the difference between each two sensors' readings. Each is
    [sensors, sensors]."""
    present = np.isfinite(readings).astype(float)
    values = np.nan_to_num(readings)
    counts, sums, squares = present.T @ present, values.T @ present, (values**2).T @ present
    rows = np.maximum(counts, 1)
    return counts, (sums - sums.T) / rows, (squares + squares.T - 2 * values.T @ values) / rows
