"""Dates and times of day, as loggers write them, in seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from testbed.arrays import Real

DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(?P<date>[0-9]{1,4}(?P<mark>[-/. ])(?:[0-9]{1,2}|[a-z]{3,9})(?P=mark)[0-9]{1,4})"
_CLOCK = (
    r"(?P<h>[0-9]{1,3}):(?P<m>[0-9]{2})(?::(?P<s>[0-9]{2}(?:[.,][0-9]+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:(?P<zone>[+-][0-9]{2}):?(?P<zone_m>[0-9]{2})?)? ?[a-z]{0,4}"
)
_STAMP = re.compile(rf"(?:{_DATE}(?:[t_]|,? +|$))?(?:{_CLOCK})?", re.IGNORECASE)
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}T[0-9]{4}")


def is_stamp(cell: str) -> bool:
    """Whether a cell has the form of a date, a time of day, or both."""
    return 0 < len(cell) < 64 and bool(_STAMP.fullmatch(cell) or _ISO.match(cell))


def has_date(cell: str) -> bool:
    match = _STAMP.fullmatch(cell)
    return is_stamp(cell) and (match is None or match["date"] is not None)


def seconds(cells: Sequence[str]) -> Real:
    """[cells]: seconds since 1970, or since midnight where there is no date. NaN if unreadable.

    01/02/2026 is read in the order that makes the most cells dates, and then the shortest span.
    """
    distinct = dict.fromkeys(cells)
    day_first = np.array([_seconds(cell, True) for cell in distinct])
    best = day_first
    if not all(_ISO.match(cell) for cell in distinct):
        month_first = np.array([_seconds(cell, False) for cell in distinct])
        best = min(day_first, month_first, key=_implausibility)
    return np.array(list(map(dict(zip(distinct, best.tolist(), strict=True)).get, cells)))


def _implausibility(times: Real) -> tuple[int, float]:
    known = times[np.isfinite(times)]
    return -len(known), float(np.ptp(known)) if len(known) else 0.0


def _seconds(cell: str, day_first: bool) -> float:
    if _ISO.match(cell):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(cell)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if not is_stamp(cell) or not (match := _STAMP.fullmatch(cell)):
        return np.nan
    total = _midnight(match["date"], day_first) if match["date"] else 0.0
    if match["h"]:
        hour = int(match["h"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        total += 3600 * hour + 60 * int(match["m"]) + float((match["s"] or "0").replace(",", "."))
    if zone := match["zone"]:
        total -= 3600 * int(zone) + 60 * int(zone[0] + (match["zone_m"] or "0"))
    return total


@lru_cache(maxsize=64)
def _midnight(date: str, day_first: bool) -> float:
    first, middle, last = re.split("[-/. ]", date)
    year, month, day = (first, middle, last) if len(first) == 4 else (last, middle, first)
    if len(first) < 4 and middle.isdigit() and not day_first:
        month, day = day, month
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        century = 2000 if len(year) <= 2 else 0
        return datetime(int(year) + century, number, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan
