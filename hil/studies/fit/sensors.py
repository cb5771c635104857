"""Reads the sensors for `testbed fit` from a table, and checks that they can be fitted."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from testbed.arrays import Real
from testbed.errors import InputError
from testbed.experiment.schema import MAX_NODES
from testbed.inputs.choices import Choices, split_names
from testbed.inputs.columns import Columns, find, same_id
from testbed.inputs.readings import Readings, readings_of, refuse_mixed_sensors, sensor_rows
from testbed.inputs.series import only_series
from testbed.inputs.table import Table, opened
from testbed.inputs.text import listed, shown

LEAST_READINGS = 10


class Sensors(NamedTuple):
    """The readings that are to be fitted, and how they were taken from their table."""

    path: Path
    names: list[str]  # each sensor's column name, or with --by its id in the table
    # `choices` are the options with which the table was read. `choices.column` is set only with
    # `by`, and then names the one column that holds all sensors' readings.
    choices: Choices
    readings: Real  # [steps, sensors], NaN where missing
    unit: str
    interval: float | None  # the seconds between steps, if the table has times
    summary: str
    warnings: list[str]


def read_sensors(path: Path, choices: Choices, nodes: str | None = None) -> Sensors:
    """Read the chosen sensors, or if none is chosen, every sensor whose readings can be fitted."""
    column, by = choices.column, choices.by
    if by is None and column is not None and nodes is not None:
        raise InputError(
            "--column with --nodes needs --by, the column that names each row's sensor; "
            "where each sensor has a column, give --nodes alone"
        )
    is_guess = nodes is None and (by is not None or column is None)
    with opened(path, True, choices._replace(are_flags=True)) as table:
        warnings: list[str] = []
        if is_guess:
            names = _every(table, warnings)
        else:
            names = [find(table, column or "").name] if nodes is None else _named(table, nodes)
        names, found = _fit_to_use(table, names, is_guess, warnings)
        units = {table.unit(signal.columns[0]) for signal in found.signals} - {""}
        if is_guess and (len(units) > 1 or _are_unlike(found.values)):
            if by is None:
                raise _not_one_quantity(table, names, found)
            warnings.append(f"{path}: {listed(names)} may not be one quantity; choose with --nodes")
    if by is None and len(set(found.signals)) < len(names):
        raise InputError(f"--nodes {shown(nodes or '')} names a column twice")
    if is_guess and (advice := table.turning_advice()):
        warnings.append(f"{path}: {advice}")
    return Sensors(
        path,
        names,
        choices._replace(column=None if by is None else found.signals[0].name),
        found.values,
        units.pop() if len(units) == 1 else "",
        found.interval,
        found.summary(table),
        found.warnings + warnings,
    )


def _fit_to_use(
    table: Table, names: list[str], is_guess: bool, warnings: list[str]
) -> tuple[list[str], Readings]:
    """Give the names of the sensors that can be fitted, and their readings.

    A sensor that cannot be fitted raises InputError if the user chose it, and is otherwise left out
    with a warning.
    """
    found = readings_of(table, names)
    if np.iscomplexobj(found.values):
        raise InputError(
            f"{table.name}: holds complex numbers, and `testbed fit` takes real readings; choose a "
            "real column with --column, or track the series with process.source"
        )
    faults = {
        name: f for name, own in zip(names, found.values.T, strict=True) if (f := _fault(own))
    }
    left_out = [f"{table.name}: sensor {shown(name)} {fault}" for name, fault in faults.items()]
    if faults and (not is_guess or len(faults) == len(names)):
        raise InputError("\n".join([f"{left_out[0]}, so it cannot be fitted", *warnings]))
    warnings += [f"{text}, so it was left out" for text in left_out]
    names = [name for name in names if name not in faults]
    return names, readings_of(table, names) if faults else found


def _not_one_quantity(table: Table, names: list[str], found: Readings) -> InputError:
    units = [table.unit(signal.columns[0]) for signal in found.signals]
    like = [
        name
        for k, name in enumerate(names)
        if units[k] == units[0] and not _are_unlike(found.values[:, [0, k]])
    ]
    example = (
        f", as in {table.choices.advice('nodes', ','.join(like))}" if 1 < len(like) <= 12 else ""
    )
    return InputError(
        f"{table.name}: the columns {listed(names)} do not look like readings of one quantity; "
        f"choose one, as in {table.choices.advice('column', names[0])}, or name those that are "
        f"with --nodes{example}"
    )


def _ids(table: Table, by: str) -> list[str]:
    return list(sensor_rows(table, find(table, by).columns[0], []))


def _named(table: Table, nodes: str) -> list[str]:
    by = table.choices.by
    names = split_names(nodes, _ids(table, by) if by else table.header or ())
    if not all(names) or len(set(map(same_id, names))) < len(names) or len(names) > MAX_NODES:
        raise InputError(
            f"--nodes {shown(nodes)}: give 1 to {MAX_NODES} different sensors, as in --nodes a,b"
        )
    return names


def _every(table: Table, warnings: list[str]) -> list[str]:
    if (by := table.choices.by) is not None:
        names = _ids(table, by)
    else:
        columns = Columns(table)
        refuse_mixed_sensors(columns, np.arange(len(table)))
        is_pair = table.header is None and table.width == 2
        names = [signal.name for signal in columns.series or [only_series(columns)]]
        warnings += columns.left_out(columns.series)
        if is_pair and len(only_series(columns).columns) == 2:
            raise InputError(
                f"{table.name}: has two columns and no header; if each is a sensor, add "
                "`--nodes 0,1`"
            )
    if not 1 <= len(names) <= MAX_NODES:
        where = "columns of readings" if by is None else f"different values under {shown(by)}"
        raise InputError(
            f"{table.name}: has {len(names)} {where}; choose 1 to {MAX_NODES} sensors with --nodes"
        )
    return names


def _fault(readings: Real) -> str | None:
    """Why one sensor's readings [steps] cannot be fitted, or None if they can."""
    values = readings[np.isfinite(readings)]
    if len(values) < LEAST_READINGS:
        return f"has only {len(values)} readings of the {LEAST_READINGS} that a fit needs"
    if values.min() == values.max():
        return f"reads {values[0]:g} throughout"
    return None if 1e-100 < abs(values).max() < 1e100 else "has readings too large or too small"


def _are_unlike(readings: Real) -> bool:
    """Whether columns differ in level or in spread by more than sensors of one quantity would."""
    low, middle, high = np.nanquantile(readings, [0.1, 0.5, 0.9], axis=0)
    spread, apart = high - low, np.ptp(middle)
    is_far = apart > 2 * spread.max() and apart > 0.25 * abs(middle).max()
    return bool(is_far or spread.max() > 30 * spread.min() or _move_apart(readings))


def _move_apart(readings: Real) -> bool:
    """Whether one column falls as another rises, as humidity does with temperature."""
    scaled = np.nan_to_num((readings - np.nanmean(readings, 0)) / np.nanstd(readings, 0))
    return bool((scaled.T @ scaled).min() < -0.5 * len(scaled))
