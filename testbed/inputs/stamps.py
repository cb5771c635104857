"""Dates and times of day, as loggers write them, in seconds."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from testbed.arrays import Real

DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(?P<date>[0-9]{1,4}(?P<mark>[-/. ])(?:[0-9]{1,2}|[a-z]{3,9})(?P=mark)[0-9]{1,4})"
_CLOCK = (
    r"(?P<h>[0-9]{1,4}):(?P<m>[0-9]{2})(?::(?P<s>[0-9]{2}(?:[.,][0-9]+)?))?\s?(?P<half>[ap]m)?"
    r"\s?(?:(?P<zone>[+-][0-9]{2}):?(?P<zone_m>[0-9]{2})?)?\s?[a-z]{0,4}"
)
_STAMP = re.compile(rf"(?:{_DATE}(?:[t_]|,?\s+|$))?(?:{_CLOCK})?", re.IGNORECASE)
_ISO = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}(T[0-9]{4}|[ _-][0-9]{4}([0-9]{2})?$| [0-9]{2}:)"
)
_ORDERS = ("dmy", "mdy", "ymd")
_DATE_FORM = re.compile(r"%[dmyY]([-/. ])%[dmb]\1%[dyY]")
# The formats of dates and times that are written as one number, such as 20240131.
YEAR_FIRST = ("%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H", "%Y%m%d", "%Y%m", "%Y%j")
OTHER_PACKINGS = (
    *(
        day + rest
        for day in ("%y%m%d", "%d%m%y", "%m%d%y")
        for rest in ("", "%H", "%H%M", "%H%M%S")
    ),
    *(day + rest for day in ("%d%m%Y", "%m%d%Y") for rest in ("", "%H%M", "%H%M%S")),
    *("%H%M", "%H%M%S", "%H%M%S.%f", "%H.%M"),
)
# The numbers of digits of the strptime fields %Y and %j. Every other field has two.
_WIDTHS = {"Y": 4, "j": 3}
_TRIED = 40  # the number of cells on which a time format is tried before the whole column is parsed


def is_stamp(cell: str) -> bool:
    """Whether a cell has the form of a date, a time of day, or both."""
    return 0 < len(cell) < 64 and bool(_STAMP.fullmatch(cell) or _ISO.match(cell))


def is_only_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day or both, with no other text after it."""
    return 0 < len(cell) < 64 and _STAMP.fullmatch(cell) is not None


def has_date(cell: str) -> bool:
    match = _STAMP.fullmatch(cell)
    return is_stamp(cell) and (match is None or match["date"] is not None)


def in_each_order(cells: Sequence[str]) -> list[tuple[str | None, Real]]:
    """Parse dates in each possible order of day, month and year, and give (format, times) pairs.

    Times are [cells] seconds since 1970, or since the first midnight where there is no date, and
    NaN if unreadable. The order that reads the most cells, in the shortest span, comes first.
    """
    distinct = dict.fromkeys(cells)
    matches = (_STAMP.fullmatch(c) for c in distinct if is_stamp(c) and not _ISO.match(c))
    date = next((match["date"] for match in matches if match and match["date"]), None)
    forms = {_date_format(date, order): order for order in _ORDERS} if date else {None: "ymd"}
    found, is_dated = [], any(map(has_date, distinct))
    for form, order in forms.items():
        times = _each(cells, {cell: _seconds(cell, order) for cell in distinct})
        times = times if is_dated else _past_midnight(times)
        found.append((form if len(forms) > 1 else None, times))
    return sorted(found, key=lambda each: _implausibility(each[1]))


def in_format(cells: Sequence[str], form: str) -> Real:
    """Parse cells with a strptime format. Returns [cells] seconds since 1970, or since the first
    midnight if the format has no date, with NaN where unreadable."""
    times = _each(cells, {cell: _parsed(cell, form) for cell in dict.fromkeys(cells)})
    return times if re.search("%[YyGmbBdjcx]", form) else _past_midnight(times % DAY)


def fits_format(cells: Sequence[str], form: str) -> bool:
    """Whether nearly all of a sample of the cells can be read in this format."""
    sample = [cell for cell in cells[:: len(cells) // _TRIED + 1] if cell]
    return bool(sample) and np.isfinite([_parsed(cell, form) for cell in sample]).mean() >= 0.9


def packed(cells: Sequence[str], forms: Sequence[str]) -> Iterator[tuple[str, Real]]:
    """Yield (format, times in s) for each of `forms` that fits a column of dates written as plain
    numbers, such as 20240131."""
    for form in forms:
        if fits_format(cells, form):
            times = in_format(cells, form)
            # A format with a four-digit year is accepted only if it gives dates from 1875 to 2096.
            if "%Y" not in form or -3e9 < np.nanmedian(times) < 4e9:
                yield form, times


def _timestamp(moment: datetime) -> float:
    """Seconds since 1970. A time with no zone is taken as UTC."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _each(cells: Sequence[str], times: dict[str, float]) -> Real:
    return np.array([times[cell] for cell in cells], float)


def _parsed(cell: str, form: str) -> float:
    if _DATE_FORM.fullmatch(form) and is_stamp(cell) and (match := _STAMP.fullmatch(cell)):
        # A format that names only the date just settles the order of day, month and year. The cell
        # may still have a time of day after the date.
        orders = (x for x in _ORDERS if match["date"] and _date_format(match["date"], x) == form)
        if order := next(orders, None):
            return _seconds(cell, order)
    if width := _packed_width(form):
        # Leading zeros are restored to a time that is written as one number, because a spreadsheet
        # drops them. Otherwise strptime would read 111, which was 01:11, as 11:01.
        whole, _, fraction = cell.partition(".")
        least = 1 if form.startswith("%H") else width - 1
        if not least <= len(whole) <= width or ("." not in form and fraction.strip("0")):
            return np.nan
        cell = whole.zfill(width) + (f".{fraction:0<2}" if "." in form else "")
    if not _has_year(form):
        cell, form = f"2000 {cell}", f"%Y {form}"
    try:
        return _timestamp(datetime.strptime(cell, form))
    except (ValueError, OverflowError, re.error):
        return np.nan


@lru_cache(maxsize=64)
def _packed_width(form: str) -> int:
    """Give the number of digits that a strptime format without separators takes before any point,
    such as 8 for %Y%m%d.

    Gives 0 for any other format.
    """
    match = re.fullmatch(r"((?:%[YymdjHMS])+)(\.%[fM])?", form)
    return sum(_WIDTHS.get(field, 2) for field in match[1][1::2]) if match else 0


def _has_year(form: str) -> bool:
    """Whether a strptime format has a year.

    A format without one is parsed in the leap year 2000, so that 29 February is a valid date.
    """
    return any(field in form for field in ("%Y", "%y", "%G", "%c", "%x"))


def _past_midnight(times: Real) -> Real:
    """Unwrap times of day [rows] in seconds, by adding or taking away a day wherever they pass
    midnight.
    """
    known = np.isfinite(times)
    changes = np.diff(times[known], prepend=times[known][:1])
    way = 1 if np.sum(changes > 0) >= np.sum(changes < 0) else -1
    days = np.cumsum(way * changes < -DAY / 2)
    # No days are added if over one row in 20 seems to pass midnight, because the rows are then
    # merely out of order.
    if days.any() and days[-1] < len(days) / 20:
        times[known] += DAY * (days if way > 0 else days[-1] - days)
    return times


def _implausibility(times: Real) -> tuple[int, float]:
    known = times[np.isfinite(times)]
    return -len(known), float(np.ptp(known)) if len(known) else 0.0


def _seconds(cell: str, order: str) -> float:
    """Parse a date or time with its date in `order`, such as "dmy", to seconds or NaN."""
    if _ISO.match(cell):
        with suppress(ValueError, OverflowError):
            return _timestamp(datetime.fromisoformat(cell))
    if not is_stamp(cell) or not (match := _STAMP.fullmatch(cell)):
        return np.nan
    total = _midnight(match["date"], order) if match["date"] else 0.0
    if match["h"]:
        hour = int(match["h"])
        if match["half"]:
            hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
        total += 3600 * hour + 60 * int(match["m"]) + float((match["s"] or "0").replace(",", "."))
    if zone := match["zone"]:
        total -= 3600 * int(zone) + 60 * int(zone[0] + (match["zone_m"] or "0"))
    return total


def _fields(date: str, order: str) -> dict[str, str]:
    """Split a date into its day, month and year, under the keys d, m and y. They are read in
    `order`, unless a four-digit year or a month's name shows another order."""
    first, middle, last = parts = re.split("[-/. ]", date)
    if len(first) == 4:
        order = "ymd"
    elif (order == "ymd" and len(last) == 4) or (order == "mdy" and not middle.isdigit()):
        order = "dmy"
    return dict(zip(order, parts, strict=True))


def _date_format(date: str, order: str) -> str:
    fields = _fields(date, order)
    codes = {"d": "%d", "m": "%m" if fields["m"].isdigit() else "%b"}
    codes["y"] = "%Y" if len(fields["y"]) == 4 else "%y"
    return date.lstrip("0123456789")[0].join(codes[field] for field in fields)


@lru_cache(maxsize=64)
def _midnight(date: str, order: str) -> float:
    day, month, year = map(_fields(date, order).__getitem__, "dmy")
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        # Two-digit years get their century by the same rule as in strptime.
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        return datetime(int(year) + century, number, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan
