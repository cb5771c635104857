"""What each column of a table is: a series, the time, or text."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Real
from testbed.errors import InputError
from testbed.inputs.cells import is_missing, number
from testbed.inputs.headers import Signal, part_of, signals, without_unit
from testbed.inputs.index import is_index, is_named_as_index, is_surely_index, unit_seconds
from testbed.inputs.stamps import DAY, has_date, is_stamp, seconds
from testbed.inputs.table import Table
from testbed.inputs.text import listed, shown

_SAMPLE_ROWS = 500
Rows = NDArray[np.intp]


class Clock(NamedTuple):
    """A table's time or index column."""

    label: str  # quoted, for messages
    times: Real  # [rows], NaN where a row has none
    seconds: float | None  # in one unit of `times`, if that is known


class Columns:
    """The columns of a table, judged on `rows`: one sensor's, where sensors share a column.

    The columns in `known` are neither time nor a candidate. Without a header, a column's name is
    its number from 0.
    """

    def __init__(self, table: Table, rows: Rows | None = None, known: tuple[int, ...] = ()) -> None:
        self.table, self.known = table, known
        self.all = named_signals(table)
        self.series: list[Signal] = []
        self.indexes: list[int] = []
        self._stamps: dict[int, str] = {}  # a cell of each column of dates or times of day
        self._rows = np.arange(len(table)) if rows is None else rows
        spread = self._rows[:: max(len(self._rows) // _SAMPLE_ROWS, 1)]
        sample = [table.row(row) for row in spread]
        for signal in self.all:
            if signal.columns[0] not in known:
                column = signal.columns[0]
                cells = [row[column] for row in sample if column < len(row)]
                self._classify(signal, [cell for cell in cells if not is_missing(cell)])
        # In `time,reading`, a meter's rising count is all that there is to track.
        if not self.series and not known and len(self.indexes) + len(self._stamps) > 1:
            last = [signal for signal in self.all if signal.columns[0] in self.indexes[-1:]]
            self.series = [signal for signal in last if not is_surely_index(signal.name)]
            del self.indexes[len(self.indexes) - len(self.series) :]

    def _classify(self, signal: Signal, cells: list[str]) -> None:
        column, label = signal.columns[0], signal.name if self.table.header else None
        if len(signal.columns) == 2 or (part_of(signal.name) and signal.name.lower() != "i"):
            self.series.append(signal)
        elif 2 * len(stamps := list(filter(is_stamp, cells))) > len(cells):
            self._stamps[column] = stamps[0]
        elif any(number(cell) is not None for cell in cells):
            is_first = not self.indexes and not self._stamps
            leads = not self.series and not self.indexes
            could_be = self.table.width > 1 and (leads or is_named_as_index(signal.name))
            # After a date, a column that rises is more likely measured, unless its name says not.
            leads = leads and (not self._stamps or is_named_as_index(signal.name))
            if could_be and is_index(label, self._loosely(column)[self._rows], leads, is_first):
                self.indexes.append(column)
            else:
                self.series.append(signal)

    @property
    def has_dates(self) -> bool:
        return bool(self._stamps)

    def guesses(self) -> list[str]:
        """A warning for each column that was taken for an index with no name to say so."""
        header = self.table.header
        return [
            f"{self.table.name}: column {self.table.label(column)} rises from row to row, so it "
            "was taken for the time"
            + ("" if header else "; if it is a real part, add the header line real,imag")
            for column in self.indexes
            if not header or not is_named_as_index(header[column])
        ]

    @cached_property
    def clock(self) -> Clock | None:
        """Dates and times if there are any, else the index that best tells the rows apart."""
        table, found = self.table, []
        dates = [column for column, cell in self._stamps.items() if has_date(cell)][:1]
        hours = [column for column, cell in self._stamps.items() if not has_date(cell)][:1]
        if used := dates if dates and ":" in self._stamps[dates[0]] else dates + hours:
            times = np.sum([seconds(table.texts(column)) for column in used], axis=0)
            label = " and ".join(map(table.label, used))
            found.append(Clock(label, times if dates else _past_midnight(times), 1.0))
        for column in self.indexes:
            if np.isfinite(times := self._loosely(column)).any():
                name = f"{table.header[column]} {table.unit(column)}" if table.header else ""
                found.append(Clock(table.label(column), times, unit_seconds(name, times)))
        found.sort(key=lambda clock: clock.seconds is None)
        counts = [len(np.unique(clock.times[self._rows])) for clock in found]
        fine = (c for c, n in zip(found, counts, strict=True) if n >= max(0.8 * max(counts), 2))
        return next(fine, None)

    def _loosely(self, column: int) -> Real:
        """[rows], NaN for whatever is no real number."""
        cells = self.table.texts(column)
        try:
            values = np.array(cells, float)
        except ValueError:
            values = np.array([v if isinstance(v, float) else np.nan for v in map(number, cells)])
        return np.where(abs(values) < 1e100, values, np.nan)


def named_signals(table: Table) -> list[Signal]:
    if table.header is None:
        return [Signal(str(column), (column,)) for column in range(table.width)]
    return signals(table.header, table.name)


def find(table: Table, name: str) -> Signal:
    """The column or pair of that name: as written, else in any case, else without its unit."""
    whole = named_signals(table)
    halves = [
        Signal(table.header[column], (column,))
        for signal in whole
        if table.header and len(signal.columns) == 2
        for column in signal.columns
    ]
    for form in (str, str.casefold, lambda text: same_id(without_unit(text).casefold())):
        found = [s for s in whole + halves if form(s.name) == form(name.strip())]
        if len(found) > 1:
            raise InputError(
                f"{table.name}: {len(found)} columns are named {shown(name)}; rename all but one"
            )
        if found:
            return found[0]
    known = listed(table.header) if table.header else f"numbered 0 to {table.width - 1}"
    raise InputError(f"{table.name}: has no column {shown(name)}; its columns are {known}")


def same_id(text: str) -> str:
    """One spelling for 3, 03 and 3.0."""
    match = re.fullmatch(r"0*([0-9]+)(?:[.,]0*)?", text)
    return match[1] if match else text


def described(table: Table, signal: Signal) -> str:
    labels = " and ".join(map(table.label, signal.columns))
    return f"columns {labels}" if len(signal.columns) == 2 else f"column {labels}"


def _past_midnight(times: Real) -> Real:
    known = np.isfinite(times)
    days = np.cumsum(np.diff(times[known], prepend=times[known][:1]) < -DAY / 2)
    if days.any() and days[-1] < len(days) / 20:  # more often, and the rows are out of order
        times[known] += DAY * days
    return times
