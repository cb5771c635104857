"""The series that `process.source` names."""

from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.inputs.choices import Choices, Taken, rows_used
from testbed.inputs.codes import as_written, find_codes
from testbed.inputs.columns import Columns, described, find
from testbed.inputs.headers import Signal
from testbed.inputs.index import LEAST_ROWS
from testbed.inputs.table import Table, opened, read_table
from testbed.inputs.text import listed
from testbed.inputs.time_column import timings

_OR_READINGS = ". If each is a sensor's, give the table as process.readings"
_REMEDY = "; a source needs every row, and `process.readings` may have gaps"


def take_source(
    path: Path | str, steps: int | None, column: str | None = None, **more: Any
) -> Taken:
    """Read one series [rows] from a table, in the file's order. The values are complex only if the
    file's are.

    `more` are the other fields of Choices.
    """
    with opened(Path(path), False, Choices(column, **more)) as table:
        if column is not None:
            signal = find(table, column)
            return _taken(Columns(table, known=signal.columns[:1]), signal, steps, [])
        columns = Columns(table)
        signal = only_series(columns, _OR_READINGS)
        return _taken(columns, signal, steps, columns.guesses() + columns.left_out([signal]))


def take_truth(path: Path | str, steps: int | None) -> Taken:
    """Read the true series, `process.source`, for an experiment that also has `process.readings`.

    The table must have only one series.
    """
    columns = Columns(read_table(Path(path)))
    try:
        signal = only_series(columns)
    except InputError:
        names = listed([signal.name for signal in columns.series]) or "none"
        raise InputError(
            f"{path}: beside process.readings the source must have one series, and it has {names}. "
            "process.column governs the readings, so save the truth in a table of its own, with "
            "the header value or time,value"
        ) from None
    return _taken(columns, signal, steps, columns.guesses() + columns.left_out([signal]))


def _taken(columns: Columns, signal: Signal, steps: int | None, guesses: list[str]) -> Taken:
    table = columns.table
    values = table.read([signal], _REMEDY)[:, 0]
    used = rows_used(table.name, len(values), steps)
    warnings = [*table.warnings(), *guesses, *_uneven(columns)]
    for code in [] if table.choices.trusts_values else find_codes(values):
        coded = np.flatnonzero(values == code.value)
        warnings += [
            f"{table.place(int(row))}: {as_written(code.value)} looks like a logger's code "
            f"for no reading ({len(coded)} in all), and is tracked as a true value{_REMEDY}"
            for row in coded[:1]
        ]
    what = described(table, signal)
    if len(signal.columns) == 2:
        what += " as real and imaginary parts"
    return Taken(values, f"{table.name}: took {what}, {used}", tuple(warnings))


def only_series(columns: Columns, advice: str = "") -> Signal:
    """Give the only series of a table.

    Raises InputError if it has none, or several from which the user must choose.
    """
    table, series = columns.table, columns.series
    option = table.choices.name("column")
    if table.width == 1:
        return columns.all[0]
    if table.header is None and table.width == 2 and not columns.has_time:
        return _unnamed_pair(table, option)
    if not series:
        table.refuse_thousands()
        why = "".join(f"\n{text}" for text in columns.left_out([]))
        raise InputError(f"{table.name}: has no column of numbers besides the time{why}")
    pairs = [signal for signal in series if len(signal.columns) == 2]
    for found in ([pair for pair in pairs if not pair.name], pairs, series):
        if len(found) == 1:
            return found[0]
    if table.header is None:
        raise InputError(
            f"{table.name}: has {table.width} columns and no header; give {option} the number of "
            "one, from 0, or add a header line that names the two to track real and imag"
        )
    names = listed([signal.name for signal in series])
    raise InputError(
        f"{table.name}: cannot tell which of the columns {names} to track; choose one with "
        f"{option}, as in {table.choices.advice('column', series[0].name)}, or name two of "
        f"them real and imag{advice}"
    )


def _unnamed_pair(table: Table, option: str) -> Signal:
    """Give the two columns of a table with no header as one complex series.

    Raises InputError if the first column rises, and so may be a time.
    """
    pair = Signal("", (0, 1))
    steps = np.diff(table.read([pair])[:, 0].real)
    if np.sum(steps > 0) >= LEAST_ROWS + 50 * np.sum(steps < 0):
        raise InputError(
            f"{table.name}: the first column rises, but unevenly, so it could be the time or a "
            f"real part; add the header line time,value or real,imag, or set {option} to 1"
        )
    return pair


def _uneven(columns: Columns) -> list[str]:
    """Give a warning if the times in the table of `process.source` are not evenly spaced, because
    its rows are tracked as equal steps whatever their times.
    """
    table = columns.table
    found = timings(columns, [np.arange(len(table))], np.ones((len(table), 1), bool))
    if not found or not np.isfinite(steps := np.diff(found[0].clock.times)).any():
        return []
    # A row with no readable time gets a warning, because it may be a row of totals.
    if len(untimed := np.flatnonzero(np.isnan(found[0].clock.times))):
        return [
            f"{table.place(int(untimed[0]))}: a row with no readable time under "
            f"{columns.time_label} is tracked like any other ({len(untimed)} in all)"
        ]
    usual = np.nanmedian(steps)
    odd = np.flatnonzero((steps < 0) | ((usual > 0) & (abs(steps - usual) > 0.75 * usual)))
    if not len(odd):
        return []
    return [
        f"{table.place(int(odd[0]) + 1)}: column {columns.time_label} jumps, repeats or goes back "
        f"({len(odd)} times in all), but a source is tracked row by row; `process.readings` "
        "follows the time"
    ]
