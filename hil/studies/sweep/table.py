"""A sweep's two tables: a row for each run, and a row for each point with means over the seeds."""

import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hil.runs.output import whole_file
from hil.runs.reading.export import csv_line
from hil.studies.series.journal import Outcome, Outcomes
from hil.studies.sweep.grid import FACTS, Grid, kept_name
from hil.studies.sweep.metrics import unscored

Row = dict[str, Any]  # a table's row: text, a number or None (unknown) for each column
TABLE = "sweep.csv"


@dataclass(frozen=True)
class Sweep:
    """A sweep's tables, warnings and files. `pandas.DataFrame` accepts `rows` and `means`."""

    folder: Path
    rows: list[Row] = field(repr=False)  # the rows of sweep.csv, one for each run
    means: list[Row] = field(repr=False)  # the rows of means.csv, one for each point
    warnings: list[str]
    problems: list[str]  # lines about runs that failed or are missing
    figures: Sequence[str] = ("mse",)  # the names of the columns that are drawn
    resumed: int = 0  # the number of `rows` that were kept from an earlier sweep in the folder

    @property
    def table(self) -> Path:
        """The path of sweep.csv, which has a row for each run."""
        return self.folder / TABLE

    @property
    def means_table(self) -> Path:
        """The path of means.csv, which has a row for each point."""
        return self.folder / "means.csv"

    @property
    def warnings_file(self) -> Path:
        return self.folder / "warnings.txt"

    @property
    def plot(self) -> Path:
        """The path of the first figure's PNG."""
        return self.folder / "sweep.png"

    @property
    def pdf(self) -> Path:
        """The path of the first figure's PDF."""
        return self.folder / "sweep.pdf"

    @property
    def plots(self) -> dict[str, Path]:
        """The path of each figure's PNG, by the column that it shows. Each PNG has a PDF
        beside it.
        """
        paths = {self.figures[0]: self.plot}
        for number, name in enumerate(self.figures[1:], start=2):
            # A figure's file is named after its column, or numbered if the column's name is not
            # safe as a file name.
            stem = name if re.fullmatch(r"[\w-]{1,100}", name) else str(number)
            paths[name] = self.folder / f"sweep-{stem}.png"
        return paths

    def _repr_png_(self) -> bytes:
        """Give the first figure, for Jupyter to show."""
        return self.plot.read_bytes()


_SIGNED_NUMBER = re.compile(r"[+-][0-9.][0-9.eE+ -]*[A-Za-z/]*")


def interval(values: list[float]) -> tuple[float, float]:
    """Give the mean of `values` and half the width of its 95% confidence interval, by Student's t.

    Either is NaN if there are too few values.
    """
    from scipy.special import stdtrit  # scipy is slow to import.

    count = len(values)
    if count < 2:
        return (values[0] if values else math.nan), math.nan
    spread = statistics.stdev(values) / math.sqrt(count)
    return float(statistics.mean(values)), float(stdtrit(count - 1, 0.975) * spread)


def mean_of(grid: Grid, runs: list[Outcome], figure: str) -> tuple[float, float]:
    """Give the mean of the column `figure` and half the width of its 95% interval, over the `runs`
    in which the column is known.
    """
    return interval([x for run in runs if (x := figure_of(grid, run, figure)) is not None])


def figure_of(grid: Grid, run: Outcome, figure: str) -> float | None:
    """Give a run's value in the column `figure`.

    It is None if unknown, or if it came from an earlier version of a metric's code.
    """
    for metric in grid.metrics:
        if metric.title == figure:
            return None if unscored(run.scores, [metric]) else run.scores.values[figure]
    return run.figures.get(figure)


def run_table(grid: Grid, outcomes: Outcomes) -> tuple[list[str], list[Row]]:
    """Give the columns and rows of sweep.csv, which has a row for each run."""
    # A figure that is also a varied key, such as `steps`, is left out, so that its column does not
    # appear twice.
    figures = [name for name in grid.figure_names() if name not in grid.keys]
    runs = [outcomes[run] for run in grid.runs() if run in outcomes]
    columns = [*grid.keys, "seed", "status", "error", *figures, *FACTS]
    if grid.is_campaign:
        columns += ["started", "tries"]
    if any(run.kept for run in runs):
        columns.append("run")
    rows = [
        grid.settings(run.point)
        | {"seed": run.seed, "status": "failed" if run.error else "ok", "error": run.error}
        | {name: figure_of(grid, run, name) for name in figures}
        | run.facts
        | {"started": run.started or None, "tries": run.tries}
        | {"run": kept_name(run.point, run.seed) if run.kept else None}
        for run in runs
    ]
    return columns, [{name: row.get(name) for name in columns} for row in rows]


def means_table(grid: Grid, outcomes: Outcomes) -> tuple[list[str], list[Row]]:
    """Give the columns and rows of means.csv: each figure's mean and 95% interval at each point."""
    figures, rows = grid.figure_names(), []
    for point in range(len(grid.points)):
        runs = grid.finished(outcomes, point)
        row = grid.settings(point) | {"runs": len(runs)}
        for name in figures:
            mean, half = mean_of(grid, runs, name)
            ends = {"mean": mean, "low": mean - half, "high": mean + half}
            row |= {f"{name}_{end}": None if math.isnan(x) else x for end, x in ends.items()}
        rows.append(row | {name: fact_of(runs, name) for name in FACTS})
    return list(rows[0]), rows


def fact_of(runs: list[Outcome], name: str) -> Any:
    """Give one value for all `runs` of the descriptive column `name`, such as `simulated`.

    A flag is true if it is true in any run.
    """
    return max((x for run in runs if (x := run.facts.get(name)) is not None), default=None)


def write_table(path: Path, columns: list[str], rows: list[Row]) -> None:
    with whole_file(path) as file:
        file.write(csv_line(columns).encode())
        for row in rows:
            file.write(csv_line([_cell(row[column]) for column in columns]).encode())


def _cell(value: Any) -> str:
    """Format a value for a CSV cell, on one line.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    text = " ".join(value.split())
    is_formula = text.startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text
