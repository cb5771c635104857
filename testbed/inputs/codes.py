"""Finds the numbers that a logger writes where it has no reading."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Real
from testbed.inputs.index import LEAST_ROWS

# The numbers that loggers commonly write for no reading. Each is suspect even if it appears in a
# column only once.
_USUAL = [-99, -99.9, -99.99, -127, -200, -32768, 32767, 65535, -6999, 6999, -7999, 7999, -8888]
_USUAL += [sign * v for sign in (1, -1) for v in (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)]
# A value of this magnitude or more means "no reading": instruments write 9.9e37, and NetCDF writes
# 9.97e36.
_OVERLOAD = 9e36
_LEAST_REPEATS = 3
# The spacing of a column's `_EDGE` most extreme values is taken as the natural gap between values,
# against which the gap to a suspected no-reading code is judged.
_EDGE = 5


class Code(NamedTuple):
    """A number that seems to stand for a missing reading, such as -999."""

    value: float
    is_certain: bool  # whether it is a well-known code that lies far outside the readings' range


def find_codes(column: NDArray[Any]) -> list[Code]:
    """Find the numbers in one sensor's column [rows] that stand for no reading, such as -999."""
    values = column[np.isfinite(column)].real
    distinct, counts = np.unique(values, return_counts=True)
    is_usual = np.isin(distinct, _USUAL) | (abs(distinct) >= _OVERLOAD)
    if is_usual.all():
        dead = (distinct <= -127) | (distinct >= 9999)
        return [Code(value, True) for value in distinct[dead].tolist()]
    low, high = np.quantile(values[np.isin(values, distinct[~is_usual])], [0.001, 0.999])
    is_far = is_usual & ((distinct < 2 * low - high) | (distinct > 2 * high - low))
    codes = [Code(value, True) for value in distinct[is_far].tolist()]
    while True:
        kept = ~np.isin(distinct, [code.value for code in codes])
        distinct, counts, is_usual = distinct[kept], counts[kept], is_usual[kept]
        values = values[np.isin(values, distinct)]
        # No further no-reading codes are looked for in a column with few distinct values, such as a
        # switch's, because wide gaps between its values are natural.
        if len(distinct) <= LEAST_ROWS:
            return codes
        found = _stands_apart(distinct, counts, is_usual) or _is_jumped_to(values, distinct, counts)
        found = [value for value in found if value in _USUAL or not _is_approached(values, value)]
        if not found or len(codes) >= _EDGE:
            return codes
        codes += [Code(value, False) for value in found]


def _stands_apart(distinct: Real, counts: NDArray[Any], is_usual: NDArray[Any]) -> list[float]:
    """The values at one end of a column's range that look like no-reading codes: each is well known
    or repeats, and a wide gap separates it from the other values."""
    for way in (slice(None), slice(None, None, -1)):
        values, repeats, usual = distinct[way], counts[way], is_usual[way]
        for last in (0, 1):  # A logger may have two no-reading codes at the same end of the range.
            gap = abs(values[last + 1] - values[last])
            edge = abs(values[last + _EDGE] - values[last + 1])
            outer = slice(last + 1)
            is_suspect = usual[outer] | (repeats[outer] >= _LEAST_REPEATS)
            spread = abs(values[-len(values) // 4] - values[len(values) // 4])
            if is_suspect.all() and gap > 2 * edge and (usual[last] or gap > spread / 2):
                return values[outer].tolist()
    return []


def _is_jumped_to(values: Real, distinct: Real, counts: NDArray[Any]) -> list[float]:
    """Give a list that holds the commonest value if it looks like a no-reading code, or else an
    empty list.

    Such a value is far commoner than any other, and the series jumps to it and back.
    """
    if counts.max() < 4 * np.sort(counts)[-2]:
        return []
    at, steps = values == distinct[counts.argmax()], abs(np.diff(values))
    into, out, others = at[1:] & ~at[:-1], at[:-1] & ~at[1:], ~at[1:] & ~at[:-1]
    if min(into.sum(), out.sum(), others.sum()) < _LEAST_REPEATS:
        return []
    leap = min(np.median(steps[into]), np.median(steps[out]))
    usual = max(steps[others].mean(), np.median(np.diff(distinct)))
    return [float(values[at][0])] if leap > 4 * usual else []


def _is_approached(values: Real, value: float) -> bool:
    """Whether the series comes close to `value` just before and after taking it.

    A real reading is approached, as wind drops before a calm. A no-reading code is not, because a
    sensor fails at any level.
    """
    at, distances = values == value, abs(values - value)
    beside = distances[~at & (np.roll(at, 1) | np.roll(at, -1))]
    return len(beside) > 2 and np.quantile(beside, 0.6) <= np.quantile(distances[~at], 0.15)


def as_written(value: float) -> str:
    """A number as text with every digit, so that it is the same number when it is pasted."""
    return repr(value).removesuffix(".0")
