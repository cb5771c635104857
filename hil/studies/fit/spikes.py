"""Finds spikes: short excursions in one sensor's readings that the measured quantity lacks."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_propagation, label, median_filter

from testbed.arrays import Real

Mask = NDArray[np.bool_]
# Spikes are measured against a running median over this many rows. An excursion that lasts for over
# half of these rows moves the median too, and so is not taken for a spike.
_WINDOW = 501
# An excursion in the readings is a spike if it peaks above _PEAK standard deviations. The spike
# lasts while the excursion is above _FOOT.
_PEAK, _FOOT = 6.0, 2.5
# A reading is a spike if it is this many typical row-to-row changes away from its neighbours.
_GLITCH = 10.0
_GLITCH_WINDOW = 7


def find_spikes(readings: Real) -> Mask:
    """Give a mask [steps, sensors] of the readings that are in a spike. A missing reading is
    NaN.
    """
    spikes = np.zeros(readings.shape, bool)
    own = np.full(readings.shape, np.nan)  # each reading less its sensor's running median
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
    """Estimate the quantisation step of one sensor's finite readings.

    The result is close to zero if they are not quantised.
    """
    gaps = np.diff(np.unique(values))
    return float(np.quantile(gaps, 0.1, method="lower")) if len(gaps) > 1 else 0.0


def _disagreements(readings: Real, own: Real) -> Mask:
    """Give a mask [steps, sensors] of the readings at which a sensor departs from the other
    sensors.

    Between only two sensors, the one that moved further from its own running median is marked.
    """
    spikes = np.zeros(readings.shape, bool)
    present = np.isfinite(readings)
    for sensor, series in enumerate(readings.T):
        # Each sensor is compared with the others one at a time, and not with their mean. The
        # sensors' biases differ, so their mean would jump whenever one of them had a gap.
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
            # Where three or more sensors have a reading, a spike is blamed on the sensor that
            # disagrees with most of the others.
            is_plain = present[rows].sum(axis=1) > 2
            votes[rows] += (events > 0) & ((blame[events] > 0) | is_plain)
            voters[rows] += 1
        spikes[:, sensor] = votes > voters / 2
    return spikes


def _level(values: Real) -> Real:
    """Give the running median of one sensor's readings, padded so that it follows a trend to both
    ends of the record.
    """
    half = _window(values) // 2
    ends = np.median(values[:_GLITCH_WINDOW]), np.median(values[-_GLITCH_WINDOW:])
    padded = np.pad(values, half, constant_values=ends)
    return median_filter(padded, 2 * half + 1)[half : half + len(values)]


def _window(values: Real) -> int:
    return min(_WINDOW, len(values) // 2) | 1


def _excursions(away: Real, least: float) -> Mask:
    """Give a mask [rows] of the stretches in which `away`, the deviation from a running median, is
    unusually large.
    """
    deviation = _deviation(away, least)
    return binary_propagation(abs(away) > _PEAK * deviation, mask=abs(away) > _FOOT * deviation)


def _deviation(values: Real, least: float) -> float:
    """Estimate the standard deviation of `values` about zero, ignoring the largest tenth of them.

    The result is at least `least`.
    """
    usual = max(float(np.quantile(abs(values), 0.9)) / 1.645, least)
    return usual or float(np.sqrt(np.mean(values**2)))
