"""A sweep's outcomes as one tidy CSV: a row for each point and seed."""

import re
from collections.abc import Mapping
from pathlib import Path

from hil.runs.export import csv_line
from hil.runs.output import whole_file
from hil.sweep.grid import Grid
from hil.sweep.task import FIGURES, Outcome

Outcomes = Mapping[tuple[int, int], Outcome]

_SIGNED_NUMBER = re.compile(r"[+-][0-9.][0-9.eE+ -]*[A-Za-z/]*")


def figure_names(grid: Grid) -> list[str]:
    nodes = dict.fromkeys(name for point in grid.points for name in point.names)
    return [*FIGURES, *(f"mean_power_{name}" for name in nodes)]


def write_table(path: Path, grid: Grid, outcomes: Outcomes) -> None:
    figures = [name for name in figure_names(grid) if name not in grid.keys]  # `steps` is both
    with whole_file(path) as file:
        file.write(csv_line([*grid.keys, "seed", "status", "error", *figures]).encode())
        for point, seed in grid.runs():
            if outcome := outcomes.get((point, seed)):
                cells = [*map(_as_text, grid.points[point].values), str(seed)]
                cells += ["failed" if outcome.error else "ok", _as_text(outcome.error)]
                cells += ["" if x is None else repr(x) for x in map(outcome.figures.get, figures)]
                file.write(csv_line(cells).encode())


def _as_text(text: str) -> str:
    """On one line, and with an apostrophe where a spreadsheet would see a formula."""
    text = " ".join(text.split())
    is_formula = text.startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text)
    return "'" * is_formula + text
