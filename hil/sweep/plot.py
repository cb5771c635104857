"""One figure of a sweep against its first key, with confidence intervals over the seeds."""

import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from scipy.special import stdtrit

from hil.report.charts import colours
from hil.report.markup import short
from hil.runs.output import whole_file
from hil.sweep.grid import Grid
from hil.sweep.table import Outcomes

_MOST_KEYS = 20


def interval(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval by Student's t; NaN where too few."""
    count = len(values)
    if count < 2:
        return (values[0] if values else math.nan), math.nan
    spread = np.std(values, ddof=1) / math.sqrt(count)
    return float(np.mean(values)), float(stdtrit(count - 1, 0.975) * spread)


def plot_sweep(path: Path, grid: Grid, outcomes: Outcomes, name: str) -> None:
    """There is a line for each combination of the other keys."""
    samples: dict[int, list[float]] = defaultdict(list)
    for run in grid.runs():
        if run in outcomes and (value := outcomes[run].figures.get(name)) is not None:
            samples[run[0]].append(value)
    lines: dict[tuple[str, ...], list[tuple[float, float]]] = defaultdict(list)
    for index, point in enumerate(grid.points):
        lines[point.values[1:]].append(interval(samples[index]))
    labels = list(dict.fromkeys("".join(point.values[:1]) for point in grid.points))
    numbers, unit = _numbers(labels)

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    x = np.arange(len(labels), dtype=float) if numbers is None else numbers
    order = np.argsort(x)
    handles: list[Any] = []
    for k, (points, colour) in enumerate(zip(lines.values(), colours(len(lines)), strict=True)):
        mean, half = np.array(points)[order].T
        shift = 0.4 * ((k + 0.5) / len(lines) - 0.5) if numbers is None else 0.0
        style = "o" if numbers is None else "o-"
        handles.append(
            axes.errorbar(x[order] + shift, mean, half, fmt=style, color=colour, capsize=3, ms=4)
        )
    if numbers is not None and _is_wide(numbers):
        axes.set_xscale("log")
    if numbers is not None and len(x) <= 8 and axes.get_xscale() == "log":
        axes.set_xticks(x, [f"{value:g}" for value in x])
        axes.tick_params("x", which="minor", labelbottom=False)
    if _is_wide(np.array([mean for points in lines.values() for mean, _ in points])):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    with mpl.rc_context({"text.parse_math": False}):  # a user's $ is no formula
        if numbers is None:
            turn = 30 * (sum(map(len, labels)) > 60)
            axes.set_xticks(
                x, [short(label, 30) for label in labels], rotation=turn, parse_math=False
            )
            axes.set_xlim(-0.5, len(x) - 0.5)
        if 1 < len(lines) <= _MOST_KEYS:
            texts, title = [short(", ".join(v), 40) for v in lines], ", ".join(grid.keys[1:])
            figure.legend(handles, texts, title=title, loc="outside right upper", frameon=False)
    axes.set_xlabel("".join(grid.keys[:1]) + (f" ({unit})" if unit else ""), parse_math=False)
    axes.set_ylabel(name, parse_math=False)
    several = f"Mean of {grid.seeds} seeds, with its 95% confidence interval"
    axes.set_title(several if grid.seeds > 1 else "One seed", loc="left", fontsize=11)
    with whole_file(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks
        figure.savefig(file, format="png", dpi=130)


def _numbers(labels: list[str]) -> tuple[np.ndarray | None, str]:
    """The labels as numbers and their unit, if they are numbers that share one."""
    stems = [
        label.rstrip("/ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz") for label in labels
    ]
    units = {label[len(stem) :] for label, stem in zip(labels, stems, strict=True)}
    try:
        return (np.array([float(s) for s in stems]), units.pop()) if len(units) == 1 else (None, "")
    except ValueError:
        return None, ""


def _is_wide(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < 20 * values.min() < values.max())
