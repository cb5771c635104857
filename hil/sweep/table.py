"""A sweep's two tables: a row for each run, and a row for each point with means over the seeds."""

import math
import re
from pathlib import Path
from typing import Any

from hil.runs.output import whole_file
from hil.runs.reading.export import csv_line
from hil.sweep.grid import Grid
from hil.sweep.means import Outcomes, finished, mean_of
from hil.sweep.task import COLUMNS, NODE_COLUMNS

Row = dict[str, Any]  # by column: text, a number, or None where a figure is not known

_SIGNED_NUMBER = re.compile(r"[+-][0-9.][0-9.eE+ -]*[A-Za-z/]*")


def figure_names(grid: Grid) -> list[str]:
    nodes = dict.fromkeys(name for point in grid.points for name in point.names)
    return [*COLUMNS, *(f"{column}_{name}" for column in NODE_COLUMNS for name in nodes)]


def run_table(grid: Grid, outcomes: Outcomes) -> tuple[list[str], list[Row]]:
    """The columns and the rows."""
    figures = [name for name in figure_names(grid) if name not in grid.keys]  # `steps` is both
    rows = [
        grid.settings(point)
        | {"seed": seed, "status": "failed" if outcome.error else "ok", "error": outcome.error}
        | {name: outcome.figures.get(name) for name in figures}
        for point, seed in grid.runs()
        if (outcome := outcomes.get((point, seed)))
    ]
    return [*grid.keys, "seed", "status", "error", *figures], rows


def means_table(grid: Grid, outcomes: Outcomes) -> tuple[list[str], list[Row]]:
    """The columns and the rows. A figure has its mean and the two ends of its interval."""
    figures, rows = figure_names(grid), []
    for point in range(len(grid.points)):
        runs = finished(grid, outcomes, point)
        row = grid.settings(point) | {"runs": len(runs)}
        for name in figures:
            mean, half = mean_of(runs, name)
            ends = {"mean": mean, "low": mean - half, "high": mean + half}
            row |= {f"{name}_{end}": None if math.isnan(x) else x for end, x in ends.items()}
        rows.append(row)
    return list(rows[0]), rows


def write_table(path: Path, columns: list[str], rows: list[Row]) -> None:
    with whole_file(path) as file:
        file.write(csv_line(columns).encode())
        for row in rows:
            file.write(csv_line([_cell(row[column]) for column in columns]).encode())


def _cell(value: Any) -> str:
    """Text goes on one line, and gets an apostrophe where a spreadsheet would see a formula."""
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    text = " ".join(value.split())
    is_formula = text.startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text)
    return "'" * is_formula + text
