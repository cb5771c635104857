"""Tells a time or index column from a measured one, by its place, its values and its name."""

import re
from itertools import product

import numpy as np

from testbed.arrays import Real
from testbed.inputs.headers import without_unit

LEAST_ROWS = 10  # the fewest rows from which a column is judged, as fewer may rise by chance
_SECONDS = {
    "ns|nanos|nanoseconds?": 1e-9,
    "[uµμ]s|micros|microseconds?": 1e-6,
    "ms|msec|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}
_UNITS = "|".join(_SECONDS)
# _CERTAIN matches names that only a time or an index has. _LIKELY matches names that a measured
# quantity may have too.
_CERTAIN = re.compile(
    rf"|#|date|date[ _]?time|unnamed: 0|(time|time[ _]?stamp)([ _]({_UNITS}))?"
    rf"|t[ _]({_UNITS})",
    re.IGNORECASE,
)
_LIKELY = re.compile(
    r"no\.?|row|idx|index|steps?|samples?|frame|epoch|ts|seq|sequence|record|reading|counter|ticks?|week|month"
    r"|year|seconds?|secs?|minutes?|hours?|days?|millis|micros|ms|zeit"
    r"|(.*[ _])?(time|timestamp|elapsed|uptime|unix|unixtime|utc)([ _].*)?",
    re.IGNORECASE,
)


def is_named_as_index(label: str) -> bool:
    """Whether a column of this name may well be a time or an index."""
    name = without_unit(label)
    return bool(_CERTAIN.fullmatch(name) or _LIKELY.fullmatch(name)) or name in ("t", "n", "k")


def is_surely_index(label: str) -> bool:
    """Whether a column's name is one that no measured quantity has."""
    return _CERTAIN.fullmatch(without_unit(label)) is not None


def is_index(label: str | None, values: Real, leads: bool, is_first: bool) -> bool:
    """Whether a column is a time or an index, judged by its name, its values [rows] and its place.

    `leads` is true if no column of numbers comes before this one, and `is_first` if no time or
    index column does.
    """
    if label is not None and is_surely_index(label):
        return True
    name, values = without_unit(label or ""), values[np.isfinite(values)]
    is_whole = not (values % 1).any()
    if name and is_named_as_index(name):
        if not (is_first or is_whole or rises_evenly(values)):
            return False
        # A column `t` that follows a time column is more likely a temperature, so it counts as an
        # index only if it rises in steps of 1.
        if name == "t" and not is_first:
            return bool((np.diff(values) == 1).all())
        is_shuffled = leads and is_whole and len(values) >= LEAST_ROWS
        return keeps_order(values) or (is_shuffled and rises_evenly(np.sort(values)))
    return leads and (rises_evenly(values) or (name in ("T", "N", "K") and rises(values)))


def is_counter(values: Real) -> bool:
    """Whether a column's values are whole numbers that change by a constant step, over more rows
    than a measurement would.
    """
    steps = np.diff(values := values[np.isfinite(values)])
    if len(values) < LEAST_ROWS or (values % 1).any() or not (step := np.median(steps)):
        return False
    is_long = len(values) >= 4 * LEAST_ROWS or values.min() in (0, 1)
    return is_long and bool(np.mean(steps == step) >= 0.8)


def date_parts(columns: list[Real]) -> range:
    """Find adjacent columns that hold a year, month and day, and any hour, minute and second.

    Each of `columns` is [rows]. Returns the range of their indices, which is empty if there are
    none.
    """

    def within(column: int, least: int, most: int) -> bool:
        values = columns[column][np.isfinite(columns[column])]
        return len(values) >= LEAST_ROWS and bool(np.isin(values, range(least, most + 1)).all())

    for first, order in product(range(len(columns) - 2), ((0, 1, 2), (2, 1, 0), (2, 0, 1))):
        year, month, day = (first + place for place in order)
        if within(year, 0, 2100) and within(month, 1, 12) and within(day, 1, 31):
            moment, end = (columns[year] * 100 + columns[month]) * 100 + columns[day], first + 3
            if not keeps_order(moment) or len(np.unique(columns[year])) > len(moment) / 4:
                continue
            # The next column is taken as the hour, minute or second only while some rows still
            # share their time.
            while end < len(columns) and within(end, 0, 60) and not np.diff(moment).all():
                if not keeps_order(moment := moment * 100 + columns[end]):
                    break
                end += 1
            return range(first, end)
    return range(0)


def rises(values: Real) -> bool:
    return bool((np.diff(values) > 0).all())


def rises_evenly(values: Real) -> bool:
    """Whether `values` rise by a constant step, allowing for jitter and a few lost or repeated
    rows.
    """
    steps = np.diff(values)
    if len(steps) < 2 or (step := np.median(steps)) <= 0:
        return False
    if len(values) < LEAST_ROWS:
        return bool(np.allclose(steps, step, rtol=1e-3, atol=0))
    return bool(np.mean(abs(steps - step) <= 0.2 * step) >= 0.7 and np.mean(steps < 0) <= 0.02)


def unit_seconds(label: str, values: Real) -> float | None:
    """The seconds in one unit of a time column, from its name or magnitude; None if unknown."""
    for word in reversed(re.split(r"[ _/()\[\]]+", label.lower())):
        for names, size in _SECONDS.items():
            if re.fullmatch(names, word):
                return size
    return epoch_seconds(values)


def epoch_seconds(values: Real) -> float | None:
    """The seconds in one unit of `values` if they look like Unix times in s, ms, us or ns.
    Otherwise None."""
    middle = np.nanmedian(values)
    return next((size for size in (1.0, 1e-3, 1e-6, 1e-9) if 9e8 < middle * size < 4e9), None)


def keeps_order(values: Real) -> bool:
    """Whether `values` nearly always rise, or nearly always fall, as those of a counter or a coarse
    clock do.
    """
    steps = np.diff(values)
    fewer, more = sorted((int(np.sum(steps > 0)), int(np.sum(steps < 0))))
    return more >= 8 * fewer
