"""One figure of a sweep against its first key, with confidence intervals over the seeds."""

import textwrap
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hil.report.charts import colours
from hil.report.markup import short
from hil.runs.output import whole_file
from hil.runs.views.track import mark_figure
from hil.sweep.axes import as_numbers, axis_name, suits_log_x, suits_log_y
from hil.sweep.grid import Grid
from hil.sweep.outcome import Outcomes, finished
from hil.sweep.table import mean_of

_MOST_KEYS = 20
_MOST_CAVEATS = 6
_MARKERS = "os^Dv<>P"  # lines stay apart in a paper printed in grey
# A user's $ is no formula, and publishers refuse Type 3 fonts.
_STYLE: Any = {"text.parse_math": False, "pdf.fonttype": 42}


def plot_sweep(
    paths: Sequence[Path], grid: Grid, outcomes: Outcomes, name: str, caveats: Sequence[str] = ()
) -> None:
    """Save it in the format of each path's suffix."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks
        for path in paths:
            undated = {"CreationDate": None} if path.suffix == ".pdf" else None
            with whole_file(path) as file:
                figure = draw(grid, outcomes, name, caveats)
                figure.savefig(file, format=path.suffix[1:], dpi=130, metadata=undated)


def draw(grid: Grid, outcomes: Outcomes, name: str, caveats: Sequence[str] = ()) -> Figure:
    """There is a line for each combination of the other keys."""
    runs = [finished(grid, outcomes, point) for point in range(len(grid.points))]
    lines: dict[tuple[str, ...], list[tuple[float, float]]] = defaultdict(list)
    for point, done in zip(grid.points, runs, strict=True):
        lines[point.values[1:]].append(mean_of(done, name))
    labels = list(dict.fromkeys("".join(point.values[:1]) for point in grid.points))
    numbers, unit = as_numbers(labels)
    notes = _notes(caveats)

    figure = Figure(figsize=(8, 5 + 0.16 * len(notes)), layout="constrained")
    axes = figure.subplots()
    x = np.arange(len(labels), dtype=float) if numbers is None else numbers
    order = np.argsort(x)
    handles: list[Any] = []
    styles = zip(lines.values(), colours(len(lines)), cycle(_MARKERS))
    for k, (points, colour, marker) in enumerate(styles):
        mean, half = np.array(points)[order].T
        shift = 0.4 * ((k + 0.5) / len(lines) - 0.5) if numbers is None else 0.0
        style = marker if numbers is None else f"{marker}-"
        handles.append(
            axes.errorbar(x[order] + shift, mean, half, fmt=style, color=colour, capsize=3, ms=4)
        )
    _scale_x(axes, labels, numbers)
    _scale_y(axes, np.array(list(lines.values())).reshape(-1, 2))
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    if 1 < len(lines) <= _MOST_KEYS:
        texts, title = [short(", ".join(v), 40) for v in lines], "\n".join(grid.keys[1:])
        figure.legend(handles, texts, title=title, loc="outside right upper", frameon=False)
    axes.set_xlabel(axis_name("".join(grid.keys[:1]), unit))
    axes.set_ylabel(axis_name(name))
    axes.set_title(_title(grid, [len(done) for done in runs]), loc="left", fontsize=11)
    simulated = any(x.experiment and x.experiment.uses_simulator for x in grid.points)
    mark_figure(figure, "simulated" * simulated)
    if notes:
        figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize=8.5, color="#b3261e")
    return figure


def _scale_x(axes: Axes, labels: list[str], numbers: np.ndarray | None) -> None:
    if numbers is None:
        turn = 30 * (sum(map(len, labels)) > 60)
        axes.set_xticks(range(len(labels)), [short(label, 30) for label in labels], rotation=turn)
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif suits_log_x(numbers):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        if len(numbers) <= 8:
            axes.set_xticks(numbers)
    elif (numbers == numbers.round()).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _scale_y(axes: Axes, points: np.ndarray) -> None:
    """`points` [count, 2] are means, and half the widths of their intervals."""
    mean, half = points[:, 0], np.nan_to_num(points[:, 1])
    if not suits_log_y(mean):
        return
    axes.set_yscale("log")
    # An interval that reaches down to zero runs off the axis, and must not stretch it.
    low, high = np.nanmin(np.maximum(mean - half, mean / 3)), np.nanmax(mean + half)
    axes.set_ylim(low / 1.2, high * 1.2)
    if high < 1000 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def _title(grid: Grid, counts: list[int]) -> str:
    backends = dict.fromkeys(p.experiment.backend for p in grid.points if p.experiment)
    seeds = " to ".join(dict.fromkeys(map(str, (min(counts), max(counts)))))
    what = "one seed" if seeds == "1" else f"mean of {seeds} seeds"
    bars = ", with its 95% confidence interval" * (max(counts) > 1)
    return f"On {' and '.join(backends)}: {what}{bars}"


def _notes(caveats: Sequence[str]) -> list[str]:
    texts = [f"Warning: {text}." for text in caveats[:_MOST_CAVEATS]]
    if len(caveats) > _MOST_CAVEATS:
        texts.append(f"The sweep printed {len(caveats) - _MOST_CAVEATS} more warnings.")
    return [line for text in texts for line in textwrap.wrap(text, 120, max_lines=3)]
