"""Puts rows with times on evenly spaced steps, so that sensors line up and gaps stay gaps."""

from typing import NamedTuple

import numpy as np

from testbed.arrays import Real
from testbed.inputs.columns import Rows

# The jitter of a table's times is averaged over this many rows, to follow a logger's drifting
# clock.
_WINDOW = 15
# Times count as evenly spaced if the mean of exp(2 pi j time / interval) has at least this
# magnitude. It is 1 for times on an exact grid, and 0 for random times.
_LEAST_REGULARITY = 0.4
_SHORTEST_CUT = 1000  # A gap in a table's times of up to this many steps is never shortened.


class Steps(NamedTuple):
    """The result of placing a table's rows on common time steps, with notes for the user."""

    of_rows: list[Rows]  # for each sensor, the step on which each of its rows falls, from 0
    interval: float | None  # the time between steps, in the times' unit; None if uneven
    notes: list[str]
    is_even: bool = True  # whether the rows' times lie on an evenly spaced grid


def line_up(times: list[Real]) -> Steps | None:
    """Place each sensor's rows on common, evenly spaced steps by their times, or give None if no
    steps fit.

    `times` has an array of finite times for each sensor, in any order.
    """
    if any(map(_starts_again, times)):
        return None
    spaced = [_spaced_out(own) for own in times]
    notes = []
    if any(new is not old for new, old in zip(spaced, times, strict=True)):
        notes.append("is coarser than the readings, so rows that share a time keep their order")
    start = min(own.min() for own in spaced)
    times = [own - start for own in spaced]
    grid = np.unique(max(times, key=len))
    if len(grid) < 2:
        return None
    interval = _interval(grid)
    phasors = _smooth(np.exp(2j * np.pi * grid / interval))
    if abs(phasors).mean() < _LEAST_REGULARITY:
        return _uneven(times, grid[-1] - grid[0], notes)
    drift = np.unwrap(np.angle(phasors)) / (2 * np.pi)
    places = [own / interval - np.interp(own, grid, drift) for own in times]
    steps = [np.rint(p - lag).astype(np.intp) for p, lag in zip(places, _lags(places), strict=True)]
    return Steps(_without_long_gaps(steps, notes), interval, notes)


def _starts_again(times: Real) -> bool:
    """Whether the times come from a counter that is reset or wraps, and so repeats its values."""
    falls = np.flatnonzero(np.diff(times) < 0)
    changes = np.count_nonzero(np.diff(times))
    if changes > 2 * len(np.unique(times)) and len(falls) < 0.4 * changes:
        return True  # The times wrap around many times, as a column of hours or of months does.
    if not 0 < len(falls) <= len(times) / 20:
        return False
    early = np.quantile(times, 0.02)
    return bool((times[falls + 1] <= early).any() and _repeats(times) > 0.05)


def _repeats(times: Real) -> float:
    """Estimate the share of rows whose times repeat earlier ones, as after a counter's reset.

    It is the smaller of the share that lie before the latest time so far, and the share that nearly
    equal another row's time.
    """
    within = times[1:] < np.maximum.accumulate(times)[:-1]
    usual = np.median(abs(np.diff(times)))
    return float(min(within.mean(), np.mean(np.diff(np.sort(times)) <= usual / 2)))


def _spaced_out(times: Real) -> Real:
    """Spread rows that share a time stamp evenly over the time until the next stamp, and give the
    new times [rows].

    This is done only if most stamps repeat, as when a fast logger writes whole minutes.
    """
    stamps, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(stamps) < 2 or np.median(counts) < 2:
        return times
    order = np.argsort(which, kind="stable")
    rank = np.empty(len(times))
    rank[order] = np.arange(len(times)) - np.repeat(np.cumsum(counts) - counts, counts)
    usual = np.median(counts)
    # The rows with the first time stamp go at the end of its period, because the log may have begun
    # partway through that period.
    rank[which == 0] += max(usual - counts[0], 0)
    return stamps[which] + np.median(np.diff(stamps)) * rank / np.maximum(counts, usual)[which]


def _interval(grid: Real) -> float:
    """Estimate the logger's sampling interval from its sorted times, some of which may be lost."""
    gaps = np.diff(grid)
    usual = np.quantile(gaps, 0.5, method="lower")
    # Gaps shorter than the median are also tried as the sampling interval, because the median gap
    # is a multiple of the interval if half the rows are lost.
    for short in np.quantile(gaps, [0.1, 0.25], method="lower"):
        if short < 0.6 * usual < 6 * short and np.mean(abs((gaps / short + 0.5) % 1 - 0.5)) < 0.1:
            usual = short
    for _ in range(2):
        counts = np.rint(gaps / usual)
        near = counts <= 3
        usual = gaps[near].sum() / counts[near].sum()
    return float(usual)


def _smooth(values: np.ndarray) -> np.ndarray:
    """The moving average of `values` over _WINDOW rows, with the same length as `values`."""
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - _WINDOW // 2, 0, max(len(values) - _WINDOW, 0))
    last = np.minimum(first + _WINDOW, len(values))
    return (sums[last] - sums[first]) / (last - first)


def _lags(places: list[Real]) -> Real:
    """Give how late in a step each sensor is read, as [sensors] in fractions of a step.

    Subtracting these lags puts sensors that a logger reads in turn on the same step.
    """
    phasors = np.array([np.exp(2j * np.pi * own).mean() for own in places])
    lags = np.where(abs(phasors) > _LEAST_REGULARITY, np.angle(phasors) / (2 * np.pi), 0.0)
    # A logger's round of reading its sensors in turn is taken to start after the longest pause
    # between two of them. If pauses are equally long, the round starts with the sensor that was
    # read first.
    lengths = [((lags - lag + 1e-6) % 1).max() for lag in lags]
    starts = [k for k, length in enumerate(lengths) if length < min(lengths) + 0.1]
    first = lags[min(starts, key=lambda k: places[k].min())]
    return first + (lags - first + 1e-6) % 1


def _uneven(times: list[Real], span: float, notes: list[str]) -> Steps:
    """Give the steps for rows whose times are not evenly spaced.

    If the sensors mostly share their times, each distinct time is one step. Otherwise each row goes
    to the nearest of evenly spaced steps.
    """
    stamps, most = np.unique(np.concatenate(times)), max(map(len, times))
    if len(stamps) <= 1.25 * most:
        notes.append("is unevenly spaced, but each of its times counts as one step")
        return Steps([np.searchsorted(stamps, own) for own in times], None, notes, False)
    interval = span / (most - 1)
    notes.append("is unevenly spaced, so each reading went to the nearest of even steps")
    steps = [np.rint(own / interval).astype(np.intp) for own in times]
    return Steps(_without_long_gaps(steps, notes), interval, notes, False)


def _without_long_gaps(steps: list[Rows], notes: list[str]) -> list[Rows]:
    """Renumber the rows' steps from 0 and shorten huge gaps, so that one wrong date does not add
    years of empty steps.
    """
    filled = np.unique(np.concatenate(steps))
    gaps = np.diff(filled) - 1
    most = max(_SHORTEST_CUT, len(filled) // max(int(np.sum(gaps > _SHORTEST_CUT)), 1))
    if cut := np.count_nonzero(gaps > most):
        notes.append(f"has gaps of up to {gaps.max()} steps; {cut} of them were cut to {most}")
    renumbered = np.concatenate([[0], np.cumsum(np.minimum(gaps, most) + 1)])
    return [renumbered[np.searchsorted(filled, own)] for own in steps]
