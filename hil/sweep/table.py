"""A sweep's two tables: a row for each run, and a row for each point with means over the seeds."""

import math
import re
import statistics
from pathlib import Path
from typing import Any

from hil.runs.output import whole_file
from hil.runs.reading.export import csv_line
from hil.sweep.grid import Grid
from hil.sweep.outcome import Outcome, Outcomes, finished
from hil.sweep.task import COLUMNS, NODE_COLUMNS

Row = dict[str, Any]  # by column: text, a number, or None where a figure is not known

_SIGNED_NUMBER = re.compile(r"[+-][0-9.][0-9.eE+ -]*[A-Za-z/]*")


def interval(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval by Student's t; NaN where too few."""
    from scipy.special import stdtrit  # slow to import

    count = len(values)
    if count < 2:
        return (values[0] if values else math.nan), math.nan
    spread = statistics.stdev(values) / math.sqrt(count)
    return float(statistics.mean(values)), float(stdtrit(count - 1, 0.975) * spread)


def mean_of(runs: list[Outcome], figure: str) -> tuple[float, float]:
    """`interval` of the runs in which the figure is known."""
    return interval([x for run in runs if (x := run.figures.get(figure)) is not None])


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
