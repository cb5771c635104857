"""Each node's recorded readings, which `process.readings` names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Real
from testbed.errors import InputError
from testbed.inputs.cells import is_missing
from testbed.inputs.choices import NONE, Choices, Taken, rows_used
from testbed.inputs.codes import as_written, find_codes
from testbed.inputs.columns import Columns, Rows, described, find, same_id
from testbed.inputs.headers import Signal
from testbed.inputs.index import LEAST_ROWS, is_named_as_index
from testbed.inputs.series import only_series
from testbed.inputs.table import Table, opened
from testbed.inputs.text import abridged, listed, shown
from testbed.inputs.time_column import Timing, clocks, judged, timings

# The standard columns of an InfluxDB export. Any other column in such a file is a tag that names a
# series.
_INFLUX_COLUMNS = {"", "result", "table", "_start", "_stop", "_time", "_value"}


class Readings(NamedTuple):
    """Several sensors' readings from one table, lined up on common steps."""

    values: NDArray[Any]  # the readings, [steps, sensors], with NaN where one is missing
    signals: list[Signal]  # the column of each sensor, or the one that they share
    interval: float | None  # seconds between steps, if the table tells
    origin: str  # words for the user on which columns were taken, and how the rows were lined up
    warnings: list[str]
    rows: int  # how many of the table's rows belong to these sensors
    origins: Real  # [steps, 1 + sensors]: each step's time, and each reading's line in the file

    def summary(self, table: Table, steps: int | None = None) -> str:
        """One sentence on which columns and rows a run of `steps` takes from the table."""
        used = rows_used(table.name, len(self.values), steps, self.rows)
        return f"{table.name}: took {self.origin}, {used}"


def take_readings(
    path: Path | str,
    sensors: Sequence[str],
    steps: int | None,
    column: str | None = None,
    by: str | None = None,
    **more: Any,
) -> Taken:
    """Read the sensors' readings from a file, as [steps, sensors] with NaN where missing.

    A sensor is a column's name, or a value under `by`. `more` are the other fields of Choices.
    """
    with opened(Path(path), True, Choices(column, by, **more)) as table:
        found = readings_of(table, sensors)
    return Taken(found.values, found.summary(table, steps), tuple(found.warnings), found.origins)


def readings_of(table: Table, sensors: Sequence[str]) -> Readings:
    """Take the sensors' readings from a table, drop loggers' codes, and line them up in time."""
    warnings = table.warnings()
    columns, signals, groups, origin = _chosen(table, sensors, warnings)
    cells = table.read(signals, gaps=True)
    for rows in groups:
        for signal, own in zip(signals, cells.T, strict=True):
            _blank_codes(table, signal, own, rows, warnings)
    count, timing = sum(map(len, groups)), None
    if found := timings(columns, groups, np.isfinite(cells)):
        timing = judged(columns, found, warnings)
        warnings += _untimed_warnings(columns, timing, np.concatenate(groups), cells)
        groups = timing.groups
    # The warnings about a guessed time column are left out if its times fitted no steps, because
    # the column was then not used.
    if not timing or timing.steps:
        warnings += columns.guesses()
    if timing and (lined := timing.steps):
        clock, label = timing.clock, columns.time_label
        warnings += [f"{table.name}: column {label} {note}" for note in lined.notes]
        steps = lined.of_rows
        origin += f", lined up by {label}" + (f" (read as {clock.form})" if clock.form else "")
        interval = lined.interval * clock.seconds if lined.interval and clock.seconds else None
    else:
        warnings += _order_warnings(columns, groups)
        steps, interval = [np.arange(len(rows)) for rows in groups], None
        origin += ", in the file's order"
    length = 1 + max(own.max(initial=0) for own in steps)
    sources = np.hstack(
        [_placed(table, cells, *both, length, warnings) for both in zip(groups, steps, strict=True)]
    )
    which = np.arange(sources.shape[1]) % cells.shape[1]
    values = np.where(sources < 0, np.nan, cells[sources, which])
    warnings += _gap_warnings(table, values, sensors)
    origins = _origins(columns, timing, sources)
    return Readings(values, signals, interval, origin, [*dict.fromkeys(warnings)], count, origins)


def _chosen(
    table: Table, sensors: Sequence[str], warnings: list[str]
) -> tuple[Columns, list[Signal], list[Rows], str]:
    """Find the sensors in a table.

    Returns the classification of the other columns, the series that hold the readings, the groups
    of rows (one for each sensor with `by`, or else one of all rows), and a description for the
    user.
    """
    column, by = table.choices.column, table.choices.by
    if by is None:
        if column is not None and len(sensors) > 1:
            raise InputError(f"{table.name}: sensors share {shown(column)} only with process.by")
        signals = [find(table, column or sensor) for sensor in sensors]
        columns = Columns(table, known=tuple(signal.columns[0] for signal in signals))
        refuse_mixed_sensors(columns, np.arange(len(table)))
        labels = list(dict.fromkeys(table.label(c) for signal in signals for c in signal.columns))
        origin = f"{'columns' if len(labels) > 1 else 'column'} {', '.join(labels)}"
        return columns, signals, [np.arange(len(table))], origin
    key = find(table, by).columns[0]
    ids = sensor_rows(table, key, warnings)
    groups = [_rows_of(table, ids, sensor, by) for sensor in sensors]
    signal = None if column is None else find(table, column)
    columns = Columns(table, max(groups, key=len), (key, *(signal.columns if signal else ())))
    for rows in groups:
        refuse_mixed_sensors(columns, rows)
    if signal is None:
        signal = only_series(columns)
        warnings += columns.left_out([signal])
    origin = f"{described(table, signal)} where {table.label(key)} is {listed(sensors)}"
    return columns, [signal], groups, origin


def sensor_rows(table: Table, column: int, warnings: list[str]) -> dict[str, Rows]:
    """The rows of each sensor that `column` names, in the order in which they first appear."""
    cells = table.names(column)
    ids = {cell: "" if is_missing(cell) else same_id(cell) for cell in set(cells)}
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        rows.setdefault(ids[cell], []).append(row)
    if unnamed := [row for row in rows.pop("", []) if table.row(row)]:
        warnings.append(
            f"{table.place(unnamed[0])}: a row that names no sensor under {table.label(column)} "
            f"was left out ({len(unnamed)} in all)"
        )
    return {name: np.array(own, np.intp) for name, own in rows.items()}


def refuse_mixed_sensors(columns: Columns, rows: Rows) -> None:
    """Raise InputError if `rows` cannot be one sensor's series, because another column shows that
    they belong to several sensors or quantities.
    """
    table, choices, header = columns.table, columns.table.choices, columns.table.header or []
    times = np.array(columns.joined(columns.time), object)[rows] if columns.time else rows
    repeats = len(rows) / len(set(times))
    most = min(len(rows) / LEAST_ROWS, 3 * repeats if choices.by else np.inf)
    # In an InfluxDB export, a tag column with several values always means several series, even if
    # no time repeats.
    tags = {"tags"} if header[:3] == ["name", "tags", "time"] else set()
    if {"_value", "_field"} <= set(header):
        tags = set(header) - _INFLUX_COLUMNS
    keys = []
    for name, (column, *_) in columns.all:
        is_candidate = name in tags or (repeats > 1.4 and not is_named_as_index(name))
        if is_candidate and column not in columns.known:
            cells = np.array(table.texts(column), object)[rows]
            is_key = len(set(zip(cells, times, strict=True))) > 0.95 * len(rows)
            if len(set(cells)) > 1 and (name in tags or (is_key and len(set(cells)) <= most)):
                keys.append((not is_key, name not in tags, column, name))
    if keys:
        *_, column, name = min(keys)
        remedy = f"name that column with {choices.advice('by', name)}"
        if choices.by:
            remedy = f"keep the rows of one such value, or give {choices.name('by')} a column that "
            remedy += "tells all series apart"
        raise InputError(
            f"{table.name}: has a series for each value of {table.label(column)}, so the rows are "
            f"those of several sensors or quantities; {remedy}, and if several columns hold "
            f"readings, choose one with {choices.name('column')}"
        )


def _rows_of(table: Table, ids: dict[str, Rows], sensor: str, by: str) -> Rows:
    name = same_id(sensor.strip())
    found = [name] if name in ids else [known for known in ids if known.lower() == name.lower()]
    if len(found) != 1:
        raise InputError(
            f"{table.name}: no row has {shown(sensor)} under {shown(by)}, which holds "
            + (listed(list(ids)) or "nothing")
        )
    return ids[found[0]]


def _untimed_warnings(
    columns: Columns, timing: Timing, rows: Rows, cells: NDArray[Any]
) -> list[str]:
    lost = rows[np.isnan(timing.clock.times[rows]) & np.isfinite(cells[rows]).any(axis=1)]
    return [
        f"{columns.table.place(int(row))}: a row with no readable time under {columns.time_label} "
        f"was left out ({len(lost)} in all)"
        for row in lost[:1]
    ]


def _order_warnings(columns: Columns, groups: list[Rows]) -> list[str]:
    if not columns.time and len(groups) == 1:
        return []
    why = f"column {columns.time_label} starts again or stands still"
    why = why if columns.time else "no column gives the time"
    text = f"{columns.table.name}: {why}, so each sensor's rows count in order"
    if len(counts := sorted(set(map(len, groups)))) > 1:
        text += f"; sensors have {counts[0]} to {counts[-1]} rows, so they may be out of step"
    return [text]


def _blank_codes(
    table: Table, signal: Signal, cells: NDArray[Any], rows: Rows, warnings: list[str]
) -> None:
    """Set a logger's no-reading codes, such as -999, to NaN in one sensor's `rows` of `cells`.

    Raises InputError if a doubtful code outnumbers the readings.
    """
    choices, label = table.choices, table.label(signal.columns[0])
    own = cells[rows]
    for code in [] if choices.trusts_values else find_codes(own):
        coded, text = rows[own == code.value], as_written(code.value)
        # No cell equals the no-reading code if it was only the real part of complex readings.
        if not len(coded):
            continue
        found = f"{table.place(int(coded[0]))}: {text} looks like a logger's code for no reading"
        keep = f"If it is a reading, add {choices.advice('missing', NONE)}"
        # In a run, a well-known no-reading code counts as missing even if it outnumbers the
        # readings, because existing experiment files rely on that. `testbed fit` asks the user
        # instead.
        is_trusted = code.is_certain and not choices.are_flags
        others = np.isfinite(own).sum() - len(coded)
        if len(coded) > others >= LEAST_ROWS and not is_trusted:
            raise InputError(
                f"{found}, but it is {len(coded)} of the {len(coded) + others} values under "
                f"{label}. If it is a code, add {choices.advice('missing', text)}. {keep}"
            )
        warnings.append(f"{found}, and counts as missing ({len(coded)} under {label}). {keep}")
        cells[coded] = np.nan


def _placed(
    table: Table, cells: NDArray[Any], rows: Rows, steps: Rows, length: int, warnings: list[str]
) -> Rows:
    """Give the table's row that supplies each step of each signal, as [length, signals] with -1
    where no row does.

    Of two readings on one step, the first is used.
    """
    sources = np.full((length, cells.shape[1]), -1)
    dropped: set[int] = set()
    for target, own in zip(sources.T, cells[rows].T, strict=True):
        target[steps] = rows  # A row gives its step a time even if the row's reading is missing.
        filled = np.flatnonzero(np.isfinite(own))
        taken, first = np.unique(steps[filled], return_index=True)
        target[taken] = rows[filled[first]]
        dropped.update(rows[np.delete(filled, first)].tolist())
    if dropped:
        warnings.append(
            f"{table.place(min(dropped))}: a sensor's second reading for the same time was left "
            f"out ({len(dropped)} in all)"
        )
    return sources


def _origins(columns: Columns, timing: Timing | None, sources: Rows) -> Real:
    """Give where each step came from in the table, as [steps, 1 + sensors]: the earliest time among
    its rows, and then the line of the file for each sensor's reading.
    """
    clock = timing.clock if timing else None
    # If the rows were lined up by a counter and the table also has dates, the dates are reported as
    # the steps' times, because they tell the user more.
    if not (clock and clock.seconds):
        clock = next(clocks(columns, columns.stamps), clock)
    times = clock.times[sources] if clock else np.full(sources.shape, np.nan)
    times, lines = (
        np.where(sources < 0, np.nan, x) for x in (times, columns.table.lines()[sources])
    )
    return np.column_stack([np.fmin.reduce(times, axis=1), lines])


def _gap_warnings(table: Table, values: NDArray[Any], sensors: Sequence[str]) -> list[str]:
    missing = np.isnan(values).sum(axis=0)
    if (missing == len(values)).all():
        raise InputError(f"{table.name}: holds no reading of {listed(sensors)}")
    counts = [f"{shown(name)} in {n}" for name, n in zip(sensors, missing, strict=True) if n]
    text = f"a node is silent where its reading is missing: {abridged(counts)}"
    return [f"{table.name}: {text} of {len(values)} rows"] if counts else []
