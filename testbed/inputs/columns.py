"""What each column of a table is: a series, the time, or text."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Real
from testbed.errors import InputError
from testbed.inputs.cells import LIST, is_numeral, number
from testbed.inputs.choices import NONE, split_names
from testbed.inputs.headers import Signal, part_of, signals, without_unit
from testbed.inputs.index import (
    date_parts,
    is_counter,
    is_index,
    is_named_as_index,
    is_surely_index,
    keeps_order,
    unit_seconds,
)
from testbed.inputs.stamps import fits_format, has_date, is_stamp
from testbed.inputs.table import Table
from testbed.inputs.text import listed, shown

_SAMPLE_ROWS = 500
# Only this many of a table's first columns are searched for the time's format or a date's parts.
_TIME_COLUMNS = 8
Rows = NDArray[np.intp]


class Columns:
    """Sorts a table's columns into measured series, times and text.

    Only `rows` are examined, which are one sensor's rows where sensors share a column. The columns
    in `known` already have a role, and are not sorted. Without a header, a column's name is its
    number from 0.
    """

    def __init__(self, table: Table, rows: Rows | None = None, known: tuple[int, ...] = ()) -> None:
        self.table, self.known = table, known
        self.all = named_signals(table)
        self.series: list[Signal] = []
        self.indexes: list[int] = []  # the numeric columns that could give the time
        # `_counters` are the columns whose values, and not their names, show that they count.
        self._counters: list[int] = []
        self._stamps: dict[int, str] = {}  # a sample cell from each column of dates or times of day
        self._words: dict[int, list[str]] = {}  # sample cells from each column that holds no number
        self._rows = np.arange(len(table)) if rows is None else rows
        self._told = self._told_time()
        spread = self._rows[:: max(len(self._rows) // _SAMPLE_ROWS, 1)]
        sample = [table.row(row) for row in spread]
        self._date_parts = date_parts(
            [
                self.loosely(column)[self._rows] if cell.isdigit() else np.zeros(0)
                for column, cell in enumerate(sample[0][:_TIME_COLUMNS] if sample else [])
            ]
        )
        for signal in self.all:
            if (column := signal.columns[0]) not in (*known, *self._told):
                cells = self._filled(row[column] for row in sample if column < len(row))
                # If the sampled rows are all empty, the whole column is read, because the sample
                # may have missed every reading of a slow sensor.
                if not cells and len(spread) < len(self._rows):
                    cells = self._filled(table.texts(column))
                self._classify(signal, cells)
        # If every column looks like a time or a counter, as in `time,reading` from a meter, the
        # last rising column is the series to track.
        rising = self._counters or self.indexes
        times = len(self.indexes) + len(self._counters) + len(self._stamps) + len(self._told)
        if not self.series and not known and times > 1:
            last = [signal for signal in self.all if signal.columns[0] in rising[-1:]]
            self.series = [signal for signal in last if not is_surely_index(signal.name)]
            del rising[len(rising) - len(self.series) :]

    def _filled(self, cells: Iterable[str]) -> list[str]:
        return [cell for cell in cells if not self.table.is_gap(cell)]

    def _told_time(self) -> tuple[int, ...]:
        """Give the time columns that the user has named, or else the first columns that fit the
        user's time format.

        Gives () if the user has set neither.
        """
        table, choices = self.table, self.table.choices
        if choices.time and choices.time.casefold() != NONE:
            names = split_names(choices.time, table.header or ())
            told = tuple(find(table, name).columns[0] for name in names)
            if both := set(told) & set(self.known):
                raise InputError(
                    f"{table.name}: column {table.label(both.pop())} cannot be both "
                    f"{choices.name('time')} and a sensor's readings or id"
                )
            return told
        if not choices.time_format or choices.time:
            return ()
        first = [c for c in range(min(table.width, _TIME_COLUMNS)) if c not in self.known]
        tried = (*pairwise(first), *zip(first))
        if found := [used for used in tried if fits_format(self.joined(used), choices.time_format)]:
            return self._first_moving(found)
        raise InputError(
            f"{table.name}: no column at its start has the form {choices.time_format}; its first "
            f"row is {listed(table.row(0))}. Correct {choices.name('time_format')}, or name the "
            f"column with {choices.name('time')}"
        )

    def _classify(self, signal: Signal, cells: list[str]) -> None:
        column, label = signal.columns[0], signal.name if self.table.header else None
        if len(signal.columns) == 2 or (part_of(signal.name) and signal.name.lower() != "i"):
            self.series.append(signal)
        elif 2 * len(stamps := list(filter(is_stamp, cells))) > len(cells):
            self._stamps[column] = max(stamps, key=len)
        elif numbers := [x for x in map(number, cells) if x is not None]:
            has_time = bool(self._stamps or self._told)
            is_first = not self.indexes and not has_time
            leads = not self.series and not self.indexes
            could_be = self.table.width > 1 and (leads or is_named_as_index(signal.name))
            # A rising column that follows a date is not taken for an index unless it has an index's
            # name, because it is more likely a measurement.
            leads = leads and (not has_time or is_named_as_index(signal.name))
            could_count = self.table.width > 2 and all(x.real % 1 == 0 for x in numbers)
            if could_be and is_index(label, self.loosely(column)[self._rows], leads, is_first):
                self.indexes.append(column)
            elif column in self._date_parts or (
                could_count
                and keeps_order(np.real(numbers))
                and is_counter(self.loosely(column)[self._rows])
            ):
                self._counters.append(column)
            else:
                self.series.append(signal)
        else:
            self._words[column] = cells

    @property
    def has_time(self) -> bool:
        return bool(self._stamps or self.indexes or self._told)

    @cached_property
    def stamps(self) -> tuple[int, ...]:
        """The columns that give a row's date and time of day: one column with both, one for each,
        or none.
        """
        dates = [column for column, cell in self._stamps.items() if has_date(cell)]
        hours = [(column,) for column, cell in self._stamps.items() if not has_date(cell)]
        found: list[tuple[int, ...]] = []
        for date in dates:
            is_whole = ":" in self._stamps[date] or not hours
            found += [(date,)] if is_whole else [(date, *hour) for hour in hours]
        return self._first_moving(found + hours) if self._stamps else ()

    def _first_moving(self, found: list[tuple[int, ...]]) -> tuple[int, ...]:
        """Choose the time from candidate groups of columns: the first that is not constant, and is
        not the start or end of an InfluxDB query's window."""
        is_influx = "_time" in (self.table.header or ())
        rest = [x for x in found if not (is_influx and self.name_of(x) in ("_start", "_stop"))]
        return next((used for used in rest if self._count(used) > 1), found[0])

    def _count(self, used: tuple[int, ...]) -> int:
        """Count the distinct times in the columns `used`."""
        return len(set(map(self.joined(used).__getitem__, self._rows)) - {""})

    @cached_property
    def time(self) -> tuple[int, ...]:
        """The columns that give each row's time.

        They are those that the user named, or else the dates, or else an index column if it tells
        clearly more rows apart.
        """
        if self._told or self.table.choices.time:
            return self._told
        indexes = [column for column in self.indexes if np.isfinite(self.loosely(column)).any()]
        indexes.sort(key=lambda column: self.unit_seconds(column) is None)
        found = [self.stamps] if self.stamps else []
        found += [(column,) for column in indexes]
        counts = list(map(self._count, found))
        fine = (c for c, n in zip(found, counts, strict=True) if n >= max(0.8 * max(counts), 2))
        return next(fine, ())

    @property
    def time_label(self) -> str:
        """The names of the time's columns, for a message."""
        return " and ".join(map(self.table.label, self.time))

    def other_times(self) -> list[int]:
        """The columns that could give the time but were not chosen for it."""
        return sorted({*self._stamps, *self.indexes, *self._counters} - set(self.time))

    def name_of(self, used: tuple[int, ...]) -> str:
        """The names or numbers of the columns `used`, as a user writes them in an option."""
        return ",".join(self.table.header[c] if self.table.header else str(c) for c in used)

    def joined(self, used: tuple[int, ...]) -> list[str]:
        """Give each row's cells in the columns `used`, joined by spaces.

        A row in which any of those cells is empty gives "".
        """
        if len(used) == 1:
            return self.table.texts(used[0])
        rows = zip(*map(self.table.texts, used), strict=True)
        return [" ".join(cells) if all(cells) else "" for cells in rows]

    def loosely(self, column: int) -> Real:
        """A column as real numbers [rows], with NaN for any cell that is not one."""
        cells = self.table.texts(column)
        try:
            values = np.array(cells, float)
        except ValueError:
            values = np.array([v if isinstance(v, float) else np.nan for v in map(number, cells)])
        return np.where(abs(values) < 1e100, values, np.nan)

    def is_stamped(self, column: int) -> bool:
        """Whether a column must be parsed as dates or times of day, and not as plain numbers."""
        cells = self.table.texts(column)
        is_worded = sum(map(is_stamp, cells[:_SAMPLE_ROWS])) * 2 > len(cells[:_SAMPLE_ROWS])
        return column in self._stamps or is_worded or not np.isfinite(self.loosely(column)).any()

    def unit_seconds(self, column: int) -> float | None:
        """The seconds in one unit of a time column, if its name or its values tell."""
        table = self.table
        name = f"{table.header[column]} {table.unit(column)}" if table.header else ""
        return unit_seconds(name, self.loosely(column))

    def guesses(self) -> list[str]:
        """Give a warning if the time column was guessed from its values alone, or has an unknown
        format.
        """
        table, header, choices = self.table, self.table.header, self.table.choices
        found = [
            f"{table.name}: column {table.label(column)} rises from row to row, so it "
            "was taken for the time"
            + ("" if header else "; if it is a real part, add the header line real,imag")
            for column in self.time
            if column in self.indexes and not (header and is_named_as_index(header[column]))
        ]
        return found + [
            f"{table.name}: column {table.label(column)} looks like the time, but the form of "
            f"{shown(cells[0])} is unknown, so gaps cannot be seen. Give the form with "
            f"{choices.name('time_format')}, as for strptime"
            for column, cells in self._words.items()
            if not self.time and not choices.time and self._is_unread_time(column)
        ]

    def _is_unread_time(self, column: int) -> bool:
        """Whether a column of text looks like a time in a format that is not recognised."""
        cell, header = "".join(self._words[column][:1]), self.table.header
        is_named = bool(header and header[column] and is_named_as_index(header[column]))
        return bool(re.search("[0-9]" if is_named else "[0-9]:[0-9]{2}(?![0-9a-fA-F])", cell))

    def left_out(self, taken: Sequence[Signal]) -> list[str]:
        """A warning for each column that is not `taken`, unless it is the time or plain text."""
        table, header = self.table, self.table.header
        reasons = {s.columns[0]: "is another series" for s in self.series if s not in taken}
        for column in (*self.indexes, *self._counters):
            name = header[column] if header else str(column)
            is_time = column in self.time or (name and is_surely_index(name))
            if not is_time and (name or column > 0):
                reasons[column] = "counts the rows or the time" if name else "has no name"
        for column, cells in self._words.items():
            numbered = [cell for cell in cells if re.search("[0-9]", cell)]
            if not cells and header and header[column]:
                reasons[column] = "holds no reading"
            elif (
                2 * len(numbered) > len(cells)
                and len(set(numbered)) > 1
                and not self._is_unread_time(column)
            ):
                kind = "a list" if LIST.search(numbered[0][:1000]) else "not a number"
                if is_numeral(numbered[0]):
                    kind = "written with a mark between thousands"
                reasons[column] = f"has cells such as {shown(numbered[0])}, which is {kind}"
        warnings = [
            f"{table.name}: column {table.label(column)} {reason}, so it was left out"
            for column, reason in sorted(reasons.items())
        ]
        if len(warnings) > 12:
            warnings[12:] = [f"{table.name}: {len(warnings) - 12} more columns were left out"]
        return warnings


def named_signals(table: Table) -> list[Signal]:
    """Every series of a table. Without a header, each column is named by its number."""
    if table.header is None:
        return [Signal(str(column), (column,)) for column in range(table.width)]
    return signals(table.header, table.name)


def find(table: Table, name: str) -> Signal:
    """Find the column, or the pair of real and imaginary columns, called `name`.

    An exact match is tried first, then one that ignores case, and then one that also ignores the
    unit.
    """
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
    """Normalise a sensor's id, so that 3, 03 and 3.0 all give "3". Other text is unchanged."""
    match = re.fullmatch(r"0*([0-9]+)(?:[.,]0*)?", text)
    return match[1] if match else text


def described(table: Table, signal: Signal) -> str:
    """A signal's column or columns, in words for a message."""
    labels = " and ".join(map(table.label, signal.columns))
    return f"columns {labels}" if len(signal.columns) == 2 else f"column {labels}"
