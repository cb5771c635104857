"""A text table of numbers. Only the columns that are asked for need to hold numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Complex, Real
from testbed.errors import InputError
from testbed.inputs.cells import (
    HAS_THOUSANDS,
    LIST,
    WHITESPACE,
    is_failure,
    is_missing,
    is_numeral,
    number,
    split,
    without_suffixes,
)
from testbed.inputs.choices import NO_CHOICES, Choices
from testbed.inputs.dialect import BLANK, COMMENTS, SAMPLE_LINES, detect
from testbed.inputs.grids import is_workbook, transposed, workbook_lines
from testbed.inputs.headers import Signal, counts_rows, part_of, signals, unit_in
from testbed.inputs.index import LEAST_ROWS
from testbed.inputs.text import FORMATS, MIB, read_text, require_file, shown

MOST_BYTES = 512 * MIB
MOST_COLUMNS = 100_000
# Rows are parsed this many at a time, so that an odd cell slows down only its own chunk.
_CHUNK = 1024
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def read_table(path: Path, keep_empty: bool = False, choices: Choices = NO_CHOICES) -> "Table":
    """Read a text table or a workbook. With `keep_empty`, a row of empty cells still counts."""
    require_file(path)
    if is_workbook(path):
        lines, notes = workbook_lines(path, MOST_BYTES)
    else:
        lines, notes = read_text(path, MOST_BYTES, FORMATS).split("\n"), []
    if choices.transpose:
        lines = transposed(lines)
    return Table(lines, str(path), keep_empty, choices, notes)


@contextmanager
def opened(path: Path, keep_empty: bool, choices: Choices) -> Iterator["Table"]:
    """Read a table for use in a `with` block. If the block raises an InputError and the table looks
    transposed, the message gains advice on that."""
    table = read_table(path, keep_empty, choices)
    try:
        yield table
    except InputError as error:
        if advice := table.turning_advice():
            raise InputError(f"{error}. It {advice}") from None
        raise


class Table:
    """The data rows of a table, kept as text, and the methods that read its columns as numbers."""

    def __init__(
        self, written: list[str], name: str, keep_empty: bool, choices: Choices, notes: list[str]
    ) -> None:
        self.name, self.choices, self._notes = name, choices, notes
        if max(map(len, written)) > 64 * MOST_COLUMNS:
            raise InputError(f"{name}: a line is longer than {MOST_COLUMNS} columns can be")
        lines, self._suffixes = without_suffixes(written)
        dialect = detect(lines, name)
        self._delimiter, self.header, start, self.width, self._units, self._has_row_names = dialect
        self._written = written
        self._missing_texts = {code.strip().casefold() for code in choices.missing}
        self._missing_numbers = [x for x in map(number, choices.missing) if x is not None]
        if self.width > MOST_COLUMNS:
            raise InputError(f"{name}: more than the limit of {MOST_COLUMNS} columns")
        while not lines[-1].strip(BLANK):
            lines.pop()
        # Later lines that equal the header are skipped, because a logger writes its header again
        # when it restarts.
        heads = {line for line in lines[:start] if split(line, self._delimiter) == self.header}
        body = [n for n in range(start, len(lines)) if not lines[n].startswith(COMMENTS)]
        body = [n for n in body if lines[n] not in heads]
        mark = self._delimiter if keep_empty and self._delimiter != WHITESPACE else "\n"
        self._positions = [n for n in body if lines[n].strip(BLANK) or mark in lines[n]]
        self._blanks = sorted(set(body).difference(self._positions))
        self._rows = [lines[n] for n in self._positions]
        self._texts: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def row(self, row: int) -> list[str]:
        """The cells of one data row."""
        return split(self._rows[row], self._delimiter)

    def texts(self, column: int) -> list[str]:
        """A column's cells, without the unit that each may have."""
        if column not in self._texts:
            mark, end = self._delimiter, column + 1
            rows = (
                split(row, mark) if mark == WHITESPACE or '"' in row else row.split(mark, end)
                for row in self._rows
            )
            self._texts[column] = [row[column].strip() if end <= len(row) else "" for row in rows]
        return self._texts[column]

    def names(self, column: int) -> list[str]:
        """Give a column's cells exactly as written, with no unit stripped, since a sensor's id may
        look like `10m`.
        """
        if column not in self._suffixes:
            return self.texts(column)
        rows = (split(self._written[n], self._delimiter) for n in self._positions)
        return ["".join(cells[column : column + 1]) for cells in rows]

    def is_gap(self, cell: str) -> bool:
        """Whether a cell stands for a missing reading, by a usual word such as N/A or by one that
        the user has named.
        """
        return is_missing(cell) or is_failure(cell) or cell.casefold() in self._missing_texts

    def label(self, column: int) -> str:
        """A column's name for a message."""
        return shown(self.header[column]) if self.header else f"{column} (from 0)"

    def unit(self, column: int) -> str:
        """A column's unit, from its cells, the row of units or its name; empty if it has none."""
        unit = "".join(self._units[column : column + 1]).strip("()[] -\u2013\u2014")
        unit = self._suffixes.get(column, unit)
        return unit or (unit_in(self.header[column]) if self.header else "")

    def place(self, row: int) -> str:
        """A row's file and line, for a message."""
        return f"{self.name}, {'cell' if self.choices.transpose else 'line'} {self._line(row)}"

    def lines(self) -> NDArray[np.intp]:
        """Give each row's line number in the file, as [rows] counted from 1."""
        return np.array(self._positions, np.intp) + 1

    def row_with_list(self) -> int | None:
        """If most rows have a cell that holds a list of numbers, give the index of the first such
        row.

        Otherwise give None.
        """
        sample = self._rows[:SAMPLE_LINES]
        found = [row for row, line in enumerate(sample) if LIST.search(line[:1000])]
        return found[0] if 2 * len(found) > len(sample) else None

    def refuse_thousands(self) -> None:
        """Raise InputError if a number in the table's first rows has a thousands separator."""
        for row in range(min(len(self), SAMPLE_LINES)):
            for column, cell in enumerate(self.row(row)[: self.width]):
                if number(cell) is None and is_numeral(cell):
                    raise self._bad_cell(row, column, HAS_THOUSANDS)

    def turning_advice(self) -> str:
        """Give advice on transposing the table if it is wider than it is long, or else ""."""
        if self.width <= max(len(self), LEAST_ROWS):
            return ""
        shape = f"has {len(self)} rows of {self.width} columns"
        if self.choices.transpose:
            return f"{shape} once it is turned; leave {self.choices.name('transpose')} out"
        return f"{shape}; if each row is a sensor's, add {self.choices.advice('transpose')}"

    def warnings(self) -> list[str]:
        """Warnings about guesses at the layout, and about empty rows that were skipped."""
        found = list(self._notes)
        if self._has_row_names:
            found.append(
                f"{self.name}: the header is one cell short, so the first column was taken for "
                "the rows' names, as R writes them"
            )
        if self._units and all(map(is_missing, self._units)):
            found.append(f"{self.name}: the dashes under the header were taken for a row of units")
        if 0 < len(self._blanks) < len(self._rows) - 1:
            found.append(
                f"{self.name}, line {self._blanks[0] + 1}: an empty row was skipped "
                f"({len(self._blanks)} in all); write NaN where a reading is missing"
            )
        return found

    def signals(self, keep: Sequence[str] = ()) -> list[Signal]:
        """The series that the header names. Columns of text, times or row numbers are left out,
        unless their names are in `keep`."""
        header = self.header or []
        sample = [split(row, self._delimiter) for row in self._rows[:SAMPLE_LINES]]

        def is_series(signal: Signal) -> bool:
            column = signal.columns[0]
            if len(signal.columns) == 2 or signal.name in keep or part_of(signal.name):
                return True
            cells = (cells[column] for cells in sample if column < len(cells))
            return not counts_rows(signal.name) and any(number(c) is not None for c in cells)

        return list(filter(is_series, signals(header, self.name)))

    def read(self, wanted: Sequence[Signal], remedy: str = "", gaps: bool = False) -> NDArray[Any]:
        """Give the values of the `wanted` series as [rows, signals], complex only if the file's
        are.

        With `gaps`, a value that is missing or not finite is NaN. Otherwise it is an error, whose
        message ends with `remedy`.
        """
        columns = sorted({column for signal in wanted for column in signal.columns})
        numbers = self.numbers(columns, None if gaps else remedy)
        by_column = dict(zip(columns, numbers.T, strict=True))
        has_pairs = any(len(signal.columns) == 2 for signal in wanted)
        values = np.empty((len(self._rows), len(wanted)), complex if has_pairs else numbers.dtype)
        for target, signal in zip(values.T, wanted, strict=True):
            target[:] = by_column[signal.columns[0]]
            if len(signal.columns) == 2:
                for column in signal.columns:
                    if len(rows := np.flatnonzero(by_column[column].imag)):
                        problem = "is complex, where a real or an imaginary part is expected"
                        raise self._bad_cell(int(rows[0]), column, problem)
                target.imag = by_column[signal.columns[1]].real
        values[np.isnan(values)] = np.nan
        return values

    def is_complex(self) -> bool:
        """Whether the first rows have a number written with i or j."""
        rows = (split(row, self._delimiter)[:256] for row in self._rows[:SAMPLE_LINES])
        return any(isinstance(number(cell), complex) for cells in rows for cell in cells)

    def numbers(self, columns: Sequence[int], remedy: str | None = "") -> Real | Complex:
        """Parse `columns` as numbers, [rows, columns].

        A missing value is NaN if `remedy` is None, and otherwise an error whose message ends with
        `remedy`.
        """
        # `marks` maps each decimal mark to the (row, column) in which it is first seen.
        marks: dict[str, tuple[int, int]] = {}
        chunks: list[Any] = []
        for first in range(0, len(self._rows), _CHUNK):
            chunk = self._read_fast(first, columns, marks)
            if chunk is None:
                chunk = self._read_slowly(first, columns, marks, remedy)
            chunks.append(chunk)
        self._check_marks(marks)
        return np.concatenate(chunks)

    def _read_fast(
        self, first: int, columns: Sequence[int], marks: dict[str, tuple[int, int]]
    ) -> Real | Complex | None:
        """Parse the chunk of rows from `first` on with numpy's fast parser.

        Gives None if any cell needs the slow parser.
        """
        rows = self._rows[first : first + _CHUNK]
        text = "\n".join(rows)
        delimiter = None if self._delimiter == WHITESPACE else self._delimiter
        # A chunk with a decimal mark that has not been seen yet goes to the slow parser, which
        # records the mark, so that a mix of points and commas is noticed.
        found = [mark for mark in ".," if mark != delimiter and mark in text]
        if not set(found) <= marks.keys():
            return None
        if delimiter and text.endswith(delimiter):
            rows = [row.removesuffix(delimiter) for row in rows]
            text = "\n".join(rows)
        if delimiter:
            widths = {count + 1 for count in set(map(str.count, rows, repeat(delimiter)))}
        else:
            widths = set(map(len, map(str.split, rows)))
        if widths != {self.width} or len(found) == 2:
            return None
        if "," in found:
            rows = (text := text.replace(",", ".")).split("\n")
        for kind in (float, complex):
            with suppress(ValueError):
                values = np.loadtxt(
                    rows, kind, None, delimiter, usecols=columns, ndmin=2, quotechar='"'
                )
                is_sound = np.isfinite(values).all() and (kind is float or "j" in text)
                is_sound = is_sound and not np.isin(values, self._missing_numbers).any()
                return values if is_sound and len(values) == len(rows) else None
            rows = (text := text.replace("i", "j")).split("\n")
        return None

    def _read_slowly(
        self,
        first: int,
        columns: Sequence[int],
        marks: dict[str, tuple[int, int]],
        remedy: str | None,
    ) -> Real | Complex:
        values: list[float | complex] = []
        for row, line in enumerate(self._rows[first : first + _CHUNK], first):
            cells = split(line, self._delimiter)
            if len(cells) > self.width:
                raise InputError(
                    f"{self.place(row)}: {len(cells)} cells in a table of {self.width} columns"
                    + ("; with decimal commas, part cells by ;" if self._delimiter == "," else "")
                )
            if len(cells) < self.width and self._delimiter == WHITESPACE:
                raise InputError(f"{self.place(row)}: {len(cells)} cells in place of {self.width}")
            for column in columns:
                cell = cells[column] if column < len(cells) else ""
                value = number(cell)
                if value is None and not self.is_gap(cell):
                    raise self._bad_cell(row, column, self._not_a_number(cell, column, remedy))
                if value in self._missing_numbers:
                    value = None
                if value is None or value - value != 0:
                    if remedy is None:
                        values.append(np.nan)
                        continue
                    problem = "marks a missing value" if value is None else "is NaN or infinite"
                    raise self._bad_cell(row, column, problem + remedy)
                if "." in cell:
                    marks.setdefault(".", (row, column))
                if "," in cell:
                    mark = "?" if _COULD_BE_THOUSANDS.fullmatch(cell) else ","
                    marks.setdefault(mark, (row, column))
                values.append(value)
        return np.array(values).reshape(-1, len(columns))

    def _not_a_number(self, cell: str, column: int, remedy: str | None) -> str:
        if LIST.search(cell[:1000]):
            return "holds a list; give each number a column of its own"
        if is_numeral(cell):
            return HAS_THOUSANDS
        problem = "is not a number"
        if column in self._suffixes:
            problem += f" in {self._suffixes[column]}"
        if remedy is not None:
            return problem
        return f"{problem}; if it stands for no reading, add {self.choices.advice('missing', cell)}"

    def _check_marks(self, marks: dict[str, tuple[int, int]]) -> None:
        """Refuse a table that mixes decimal marks, or whose commas may separate thousands."""
        comma = marks.get(",") or marks.get("?")
        if comma and "." in marks:
            problem = f"has a comma, but line {self._line(marks['.'][0])} has a decimal point"
            raise self._bad_cell(*comma, f"{problem}; use one mark, and none between thousands")
        if comma and "," not in marks and self._delimiter != ";":
            problem = "could have a decimal comma or one between thousands; write decimal points"
            raise self._bad_cell(*comma, problem)

    def _line(self, row: int) -> int:
        return self._positions[row] + 1

    def _bad_cell(self, row: int, column: int, problem: str) -> InputError:
        cell = "".join(split(self._rows[row], self._delimiter)[column : column + 1])
        what = shown(cell) if cell else "an empty cell"
        return InputError(f"{self.place(row)}, column {self.label(column)}: {what} {problem}")
