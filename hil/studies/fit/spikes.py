"""Finds short excursions that belong to one sensor, and not to the quantity."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_propagation, label, median_filter

from testbed.arrays import Real

Mask = NDArray[np.bool_]
# The rows in the running median that spikes are measured against. A departure that lasts for over
# half of these rows moves the median too, and so is not taken for a spike.
_WINDOW = 501
# A spike peaks above _PEAK standard deviations, and lasts while it is above _FOOT.
_PEAK, _FOOT = 6.0, 2.5
_GLITCH = 10.0  # a reading this many typical row-to-row changes from its neighbours is a spike
_GLITCH_WINDOW = 7


def find_spikes(readings: Real) -> Mask:
    """[steps, sensors]: which readings are in a spike. A missing reading is NaN."""
    spikes = np.zeros(readings.shape, bool)
    own = np.full(readings.shape, np.nan)  # each reading's distance from its sensor's level
    for sensor, series in enumerate(readings.T):
        rows = np.isfinite(series)
        values = series[rows]
        step = _deviation(np.diff(values), resolution(values))
        near = median_filter(values, _GLITCH_WINDOW, mode="mirror")
        own[rows, sensor] = away = values - _level(values)
        alone = np.isfinite(readings[rows]).sum(axis=1) == 1
        is_glitch = abs(values - near) > _GLITCH * step
        spikes[rows, sensor] = is_glitch | (alone & _excursions(away, step))
    if readings.shape[1] > 1:
        spikes |= _disagreements(readings, own)
    return spikes


def resolution(values: Real) -> float:
    """The quantisation step of finite readings. It is close to zero if they are not quantised."""
    gaps = np.diff(np.unique(values))
    return float(np.quantile(gaps, 0.1, method="lower")) if len(gaps) > 1 else 0.0


def _disagreements(readings: Real, own: Real) -> Mask:
    """[steps, sensors]: the readings at which a sensor departs from the other sensors. Between only
    two sensors, the one that moved further from its own running level is blamed."""
    spikes = np.zeros(readings.shape, bool)
    present = np.isfinite(readings)
    for sensor, series in enumerate(readings.T):
        # The sensor is compared with one other at a time. The mean of several others would jump
        # whenever one of them had a gap, because their biases differ.
        others = [(sensor + k) % len(readings.T) for k in range(1, min(len(readings.T), 4))]
        votes, voters = np.zeros(len(series)), np.zeros(len(series))
        for other in others:
            rows = np.flatnonzero(present[:, sensor] & present[:, other])
            if len(rows) < _GLITCH_WINDOW:
                continue
            apart = series[rows] - readings[rows, other]
            apart -= median_filter(apart, _window(apart), mode="reflect")
            least = max(resolution(series[rows]), resolution(readings[rows, other]))
            events, _ = label(_excursions(apart, least))
            blame = np.bincount(events, own[rows, sensor] ** 2 - own[rows, other] ** 2)
            # With three or more sensors present, a majority decides which one is wrong.
            is_plain = present[rows].sum(axis=1) > 2
            votes[rows] += (events > 0) & ((blame[events] > 0) | is_plain)
            voters[rows] += 1
        spikes[:, sensor] = votes > voters / 2
    return spikes


def _level(values: Real) -> Real:
    """A running median that follows a trend to both ends."""
    half = _window(values) // 2
    ends = np.median(values[:_GLITCH_WINDOW]), np.median(values[-_GLITCH_WINDOW:])
    padded = np.pad(values, half, constant_values=ends)
    return median_filter(padded, 2 * half + 1)[half : half + len(values)]


def _window(values: Real) -> int:
    return min(_WINDOW, len(values) // 2) | 1


def _excursions(away: Real, least: float) -> Mask:
    """Mark the runs of large values in `away` [rows], the distances from a running level."""
    deviation = _deviation(away, least)
    return binary_propagation(abs(away) > _PEAK * deviation, mask=abs(away) > _FOOT * deviation)


def _deviation(values: Real, least: float) -> float:
    """A robust standard deviation about zero, which ignores the largest tenth of the values."""
    usual = max(float(np.quantile(abs(values), 0.9)) / 1.645, least)
    return usual or float(np.sqrt(np.mean(values**2)))
