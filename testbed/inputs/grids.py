"""Tables that must be rewritten as lines first: workbooks, and those with a row for each sensor."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import datetime, time, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.cells import WHITESPACE, join, split
from testbed.inputs.dialect import BLANK, COMMENTS, delimiter_of
from testbed.inputs.text import MIB, shown

_MARK = ";"  # the delimiter for a workbook's cells; a comma would clash with decimal commas
_DAY = timedelta(1)
_LONGEST_LOG = 400 * _DAY  # the longest span of a workbook's column of times that have no dates


def is_workbook(path: Path) -> bool:
    """Whether a file holds an .xlsx workbook, whatever its name. False if it is unreadable."""
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return False
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return False


def workbook_lines(path: Path, most_bytes: int) -> tuple[list[str], list[str]]:
    """Give the rows of a workbook's first sheet as lines of text, and a list that holds a warning
    if there are other sheets.
    """
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > most_bytes:
                raise ValueError(f"unpacked, it is over the limit of {most_bytes // MIB} MiB")
        with (
            # Openpyxl's warnings are hidden, because they concern styles and other things that are
            # not read here.
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            closing(load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            sheet, *others = book.worksheets
            # The sheet's stored size is discarded, because some programs store a wrong one.
            sheet.reset_dimensions()
            columns = list(zip_longest(*sheet.iter_rows(values_only=True)))
    except Exception as error:  # openpyxl raises almost every kind of error on a damaged file.
        raise InputError(f"{path}: not a readable workbook: {shown(str(error))}") from None
    texts = (map(_text, column) for column in _past_midnight(columns, book.epoch))
    lines = [join(row, _MARK) for row in zip(*texts, strict=True)]
    notes = []
    if others:
        count, title = len(others) + 1, shown(sheet.title)
        notes.append(f"{path}: has {count} sheets, and only the first, {title}, is read")
    return lines or [""], notes


def _past_midnight(columns: list[tuple[Any, ...]], epoch: datetime) -> Iterator[list[Any]]:
    """Yield a workbook's columns, with times of day past 24:00 turned from dates back into times.

    A workbook stores 00:30 of the next day as 1.02 days, which openpyxl gives as a date in the
    workbook's first year. The whole days are dropped if a column of dates counts them already.
    """
    from openpyxl.utils.datetime import to_excel

    end = epoch + _LONGEST_LOG
    dates = ({x.date() for x in own if isinstance(x, datetime) and x > end} for own in columns)
    is_dated = any(len(days) > 1 for days in dates)
    for column in map(list, columns):
        if any(isinstance(cell, time | timedelta) for cell in column):
            late = {
                row: timedelta(to_excel(cell, epoch))
                for row, cell in enumerate(column)
                if isinstance(cell, timedelta) or (isinstance(cell, datetime) and cell <= end)
            }
            # If a column of dates already counts the days, whole days are dropped from the times of
            # day. A column that goes no further than 24:00 is left alone, because 24:00 is the end
            # of its own date.
            is_twice = is_dated and max(late.values(), default=_DAY) > _DAY
            for row, elapsed in late.items():
                column[row] = elapsed % _DAY if is_twice else elapsed
        yield column


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    # A workbook stores a date alone as midnight of that day, so a time of 00:00:00 is dropped.
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).split())


def transposed(lines: list[str]) -> list[str]:
    """Swap a table's rows and columns. Comments, and short titles above the rows, are dropped."""
    lines = [line for line in lines if line.strip(BLANK) and not line.startswith(COMMENTS)]
    delimiter = delimiter_of(lines)
    rows = [split(line, delimiter) for line in lines]
    width = max(map(len, rows), default=0)
    while rows and len(rows[0]) <= 2 < width - 1:
        del rows[0]
    mark = "\t" if delimiter == WHITESPACE else delimiter
    return [join(cells, mark) for cells in zip_longest(*rows, fillvalue="")] or [""]
