"""Each node's recorded readings, which `process.readings` names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.inputs.align import line_up
from testbed.inputs.cells import is_missing
from testbed.inputs.columns import Clock, Columns, Rows, described, find, same_id
from testbed.inputs.headers import Signal
from testbed.inputs.index import LEAST_ROWS, is_named_as_index
from testbed.inputs.series import only_series
from testbed.inputs.table import Table, read_table
from testbed.inputs.taken import Taken, missing_codes, rows_used
from testbed.inputs.text import listed, shown


class Options(NamedTuple):
    """How the user chooses the columns, for messages."""

    column: str
    by: str


_KEYS = Options("process.column", "process.by")


class Readings(NamedTuple):
    values: NDArray[Any]  # [steps, sensors], NaN where missing
    signals: list[Signal]  # the column of each sensor, or the one that they share
    interval: float | None  # s between steps, if the table tells
    origin: str  # the columns, and how the rows were lined up
    warnings: list[str]


def take_readings(
    path: Path | str,
    sensors: Sequence[str],
    steps: int | None,
    column: str | None = None,
    by: str | None = None,
) -> Taken:
    """[rows, sensors], NaN where missing. A sensor is a column's name, or a value under `by`."""
    table = read_table(Path(path), keep_empty=True)
    found = readings_of(table, sensors, column, by)
    used = rows_used(table.name, len(found.values), steps)
    return Taken(found.values, f"{table.name}: took {found.origin}, {used}", tuple(found.warnings))


def readings_of(
    table: Table,
    sensors: Sequence[str],
    column: str | None,
    by: str | None,
    options: Options = _KEYS,
) -> Readings:
    warnings = table.warnings()
    if by is None:
        if column is not None and len(sensors) > 1:
            raise InputError(f"{table.name}: sensors share {shown(column)} only with process.by")
        signals = [find(table, column or sensor) for sensor in sensors]
        groups = [np.arange(len(table))]
        columns = Columns(table, known=tuple(signal.columns[0] for signal in signals))
        refuse_mixed_sensors(columns, options)
        labels = list(dict.fromkeys(table.label(c) for signal in signals for c in signal.columns))
        origin = f"column{'s' * (len(labels) > 1)} {', '.join(labels)}"
    else:
        key = find(table, by).columns[0]
        ids = sensor_rows(table, key, warnings)
        groups = [_rows_of(table, ids, sensor, by) for sensor in sensors]
        signal = None if column is None else find(table, column)
        columns = Columns(table, max(groups, key=len), (key, *(signal.columns if signal else ())))
        signals = [signal or only_series(columns, options.column)]
        origin = f"{described(table, signals[0])} where {table.label(key)} is {listed(sensors)}"
    cells = table.read(signals, gaps=True)
    clock = columns.clock
    warnings += columns.guesses()
    if clock is not None:
        groups = [_timed(table, rows, clock, cells, warnings) for rows in groups]
    lined = clock and all(map(len, groups)) and line_up([clock.times[rows] for rows in groups])
    if clock and lined:
        warnings += [f"{table.name}: column {clock.label} {note}" for note in lined.notes]
        steps, origin = lined.of_rows, f"{origin}, lined up by {clock.label}"
        interval = lined.interval * clock.seconds if lined.interval and clock.seconds else None
    else:
        warnings += _order_warnings(table, clock, groups)
        steps, interval = [np.arange(len(rows)) for rows in groups], None
        origin += ", in the file's order"
    for own in cells.T:
        _blank_codes(table, own, groups, warnings)
    length = 1 + max(own.max(initial=0) for own in steps)
    parts = [
        _placed(table, cells, *both, length, warnings) for both in zip(groups, steps, strict=True)
    ]
    values = np.hstack(parts)
    warnings += _gap_warnings(table, values, sensors)
    return Readings(values, signals, interval, origin, list(dict.fromkeys(warnings)))


def sensor_rows(table: Table, column: int, warnings: list[str]) -> dict[str, Rows]:
    """The rows of each sensor that `column` names, in the order in which they first appear."""
    cells = table.texts(column)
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


def refuse_mixed_sensors(columns: Columns, options: Options) -> None:
    """Refuse to take as one series the rows of sensors that share their times."""
    table, clock = columns.table, columns.clock
    if clock is None or len(np.unique(clock.times)) > 0.7 * len(table):
        return
    for signal in columns.all:
        column = signal.columns[0]
        if column in columns.known or is_named_as_index(signal.name):
            continue
        cells = table.texts(column)
        is_key = len(set(zip(cells, clock.times.tolist(), strict=True))) > 0.95 * len(table)
        if is_key and len(set(cells)) <= len(table) / LEAST_ROWS:
            raise InputError(
                f"{table.name}: column {clock.label} repeats for each value of "
                f"{table.label(column)}, so the rows are those of several sensors; name that "
                f"column with {options.by}, and the readings' with {options.column}"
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


def _timed(
    table: Table, rows: Rows, clock: Clock, cells: NDArray[Any], warnings: list[str]
) -> Rows:
    """The rows that have a time."""
    timed = np.isfinite(clock.times[rows])
    lost = rows[~timed & np.isfinite(cells[rows]).any(axis=1)]
    if len(lost) > max(len(rows) / 20, 1):
        raise InputError(
            f"{table.place(int(lost[0]))}: column {clock.label} holds no readable time, here and "
            f"in {len(lost) - 1} more rows; write times as 2026-03-01 14:05:00, or as numbers"
        )
    if len(lost):
        warnings.append(
            f"{table.place(int(lost[0]))}: a row with no readable time under {clock.label} was "
            f"left out ({len(lost)} in all)"
        )
    return rows[timed]


def _order_warnings(table: Table, clock: Clock | None, groups: list[Rows]) -> list[str]:
    if clock is None and len(groups) == 1:
        return []
    why = f"column {clock.label} starts again or stands still" if clock else "has no time column"
    counts = sorted(set(map(len, groups)))
    risk = f"; sensors have {counts[0]} to {counts[-1]} rows, so they may be out of step"
    return [f"{table.name}: {why}, so each sensor's rows count in order{risk * (len(counts) > 1)}"]


def _blank_codes(table: Table, cells: NDArray[Any], groups: list[Rows], notes: list[str]) -> None:
    rows = np.unique(np.concatenate(groups))
    if len(coded := rows[missing_codes(cells[rows])]):
        notes.append(
            f"{table.place(int(coded[0]))}: {cells[coded[0]].real:g} looks like a logger's code "
            f"for no reading, and counts as missing ({len(coded)} in its column)"
        )
        cells[coded] = np.nan


def _placed(
    table: Table, cells: NDArray[Any], rows: Rows, steps: Rows, length: int, warnings: list[str]
) -> NDArray[Any]:
    """[length, signals]: the rows at their steps. Of two readings for a step, the first counts."""
    values = np.full((length, cells.shape[1]), np.nan, cells.dtype)
    dropped: set[int] = set()
    for target, own in zip(values.T, cells[rows].T, strict=True):
        filled = np.flatnonzero(np.isfinite(own))
        taken, first = np.unique(steps[filled], return_index=True)
        target[taken] = own[filled[first]]
        dropped.update(rows[np.delete(filled, first)].tolist())
    if dropped:
        warnings.append(
            f"{table.place(min(dropped))}: a sensor's second reading for the same time was left "
            f"out ({len(dropped)} in all)"
        )
    return values


def _gap_warnings(table: Table, values: NDArray[Any], sensors: Sequence[str]) -> list[str]:
    missing = np.isnan(values).sum(axis=0)
    if (missing == len(values)).all():
        raise InputError(f"{table.name}: holds no reading of {listed(sensors)}")
    counts = [f"{shown(name)} in {n}" for name, n in zip(sensors, missing, strict=True) if n]
    if not counts:
        return []
    return [
        f"{table.name}: a node is silent where its reading is missing: "
        f"{', '.join(counts[:12])}{', ...' * (len(counts) > 12)} of {len(values)} rows"
    ]
