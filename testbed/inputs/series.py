"""The series that `process.source` names."""

from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.inputs.columns import Clock, Columns, described, find
from testbed.inputs.headers import Signal
from testbed.inputs.index import LEAST_ROWS
from testbed.inputs.table import Table, read_table
from testbed.inputs.taken import Taken, missing_codes, rows_used
from testbed.inputs.text import listed

_OR_READINGS = ". If each is a sensor's, give the table as process.readings"
_CURE = "; a source needs every row, and `process.readings` may have gaps"


def take_source(path: Path | str, steps: int | None, column: str | None = None) -> Taken:
    """Every row of one series, in the file's order; complex only if the file writes it so."""
    table = read_table(Path(path))
    signal = None if column is None else find(table, column)
    columns = Columns(table, known=signal.columns[:1] if signal else ())
    guesses = [] if signal else columns.guesses()
    signal = signal or only_series(columns, "process.column", _OR_READINGS)
    return _taken(columns, signal, steps, guesses)


def take_truth(path: Path | str, steps: int | None) -> Taken:
    """A source that stands beside readings. No key chooses its column, so it must have only one."""
    columns = Columns(read_table(Path(path)))
    try:
        signal = only_series(columns, "process.column")
    except InputError:
        names = listed([signal.name for signal in columns.series]) or "none"
        raise InputError(
            f"{path}: beside process.readings the source must have one series, and it has {names}. "
            "process.column governs the readings, so save the truth in a table of its own, with "
            "the header value or time,value"
        ) from None
    return _taken(columns, signal, steps, columns.guesses())


def _taken(columns: Columns, signal: Signal, steps: int | None, guesses: list[str]) -> Taken:
    table = columns.table
    values = table.read([signal], _CURE)[:, 0]
    used = rows_used(table.name, len(values), steps)
    warnings = [*table.warnings(), *guesses, *_uneven(table, columns.clock)]
    if len(coded := np.flatnonzero(missing_codes(values))):
        warnings.append(
            f"{table.place(int(coded[0]))}: {values[coded[0]].real:g} looks like a logger's code "
            f"for no reading ({len(coded)} in all), and is tracked as a true value{_CURE}"
        )
    what = described(table, signal) + (" as real and imaginary parts" * (len(signal.columns) - 1))
    return Taken(values, f"{table.name}: took {what}, {used}", tuple(warnings))


def only_series(columns: Columns, option: str, advice: str = "") -> Signal:
    """The one series of a table. If it has several, the message asks for `option`."""
    table, series = columns.table, columns.series
    if table.width == 1:
        return columns.all[0]
    if table.header is None and table.width == 2 and not columns.indexes and not columns.has_dates:
        return _unnamed_pair(table, option)
    if not series:
        raise InputError(f"{table.name}: has no column of numbers besides the time")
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
        f"{option}, or name two of them real and imag{advice}"
    )


def _unnamed_pair(table: Table, option: str) -> Signal:
    pair = Signal("", (0, 1))
    steps = np.diff(table.read([pair])[:, 0].real)
    if np.sum(steps > 0) >= LEAST_ROWS + 50 * np.sum(steps < 0):
        raise InputError(
            f"{table.name}: the first column rises, but unevenly, so it could be the time or a "
            f"real part; add the header line time,value or real,imag, or set {option} to 1"
        )
    return pair


def _uneven(table: Table, clock: Clock | None) -> list[str]:
    """A source is tracked row by row, whatever its times say."""
    if clock is None or not np.isfinite(steps := np.diff(clock.times)).any():
        return []
    usual = np.nanmedian(steps)
    odd = np.flatnonzero((steps < 0) | ((usual > 0) & (abs(steps - usual) > 0.75 * usual)))
    if not len(odd):
        return []
    return [
        f"{table.place(int(odd[0]) + 1)}: column {clock.label} jumps, repeats or goes back "
        f"({len(odd)} times in all), but a source is tracked row by row; `process.readings` "
        "follows the time"
    ]
