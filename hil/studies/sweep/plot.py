"""Draws one figure of a sweep, as wide as a journal's column."""

import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hil.runs.output import whole_file
from hil.studies.sweep.curves import Curve, Curves, suits_log_x, suits_log_y
from testbed.errors import short

_WIDTH, _HEIGHT = 3.5, 2.75  # inches, without the legends and the warnings
_DPI = 300
_MOST_VALUES = 16  # of one key in the legend
_MOST_WARNINGS = 6
_DEEPEST = 10  # On a logarithmic axis an interval is followed down to its mean over this.
_STYLE: Any = {
    "text.parse_math": False,  # A user's $ is no formula.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.size": 7.5,
    "axes.titlesize": 7,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "savefig.bbox": None,
}

Style = dict[str, Any]  # arguments of matplotlib's `plot`

# Neighbours differ in lightness too, so that they stay apart in grey.
_COLOURS = ["#101820", "#e08a00", "#1463b8", "#62b98a", "#96203c", "#b79ad8", "#5c6b2a", "#8fa3b0"]
_MARKERS = "os^DvP<X>*"
_DASHES = [(), (5, 2), (1, 1.6), (6, 1.6, 1, 1.6), (2.5, 2.5), (6, 1.5, 1, 1.5, 1, 1.5), (10, 3)]
_FILLS = ["full", "none", "left", "bottom", "right", "top"]
# What each key sets, by the number of keys. A dash shows only on a line and a fill only on a
# point, so the two go together.
_SHARES: dict[int, list[tuple[str, ...]]] = {
    1: [("colour", "marker", "dash")],
    2: [("colour", "marker"), ("dash", "fill")],
    3: [("colour",), ("marker",), ("dash", "fill")],
}
PLAIN: Style = {
    "color": _COLOURS[0],
    "marker": "o",
    "linestyle": "-",
    "markerfacecoloralt": "none",
    "markeredgewidth": 0.8,
    "markersize": 4.5,
    "linewidth": 1.0,
}


class Styles:
    def __init__(self, keys: Sequence[str], curves: Sequence[tuple[str, ...]]) -> None:
        """`curves` are each curve's values of `keys`. From the third on, keys count as one."""
        self._curves = [_merged(values) for values in curves]
        self.legends: dict[str, dict[str, Style]] = {}  # by key, and then by its value
        for index, key in enumerate(names := _merged(keys)):
            values = list(dict.fromkeys(each[index] for each in self._curves))
            share = _SHARES[len(names)][index]
            self.legends[key] = {x: _style(share, k, len(values)) for k, x in enumerate(values)}

    def of(self, curve: int) -> Style:
        """Each curve is drawn smaller and thinner than the last, so that none can hide another."""
        style, rest = PLAIN, 1 - curve / (len(self._curves) - 1) if self._curves[1:] else 0.5
        for legend, value in zip(self.legends.values(), self._curves[curve], strict=True):
            style = style | legend[value]
        return style | {"markersize": 2.6 + 2.2 * rest, "linewidth": 0.7 + 0.5 * rest}


def _merged(words: Sequence[str]) -> list[str]:
    return [*words[:2], ", ".join(words[2:])] if words[2:] else list(words)


def _style(share: Sequence[str], index: int, count: int) -> Style:
    many = mpl.colormaps["viridis"](np.linspace(0, 0.9, count)[index])
    dash = _DASHES[index % len(_DASHES)]
    parts: dict[str, Style] = {
        "colour": {"color": _COLOURS[index] if count <= len(_COLOURS) else to_hex(many)},
        "marker": {"marker": _MARKERS[index % len(_MARKERS)]},
        "dash": {"linestyle": (0, dash) if dash else "-"},
        "fill": {"fillstyle": _FILLS[index % len(_FILLS)]},
    }
    return {name: value for part in share for name, value in parts[part].items()}


def plot_sweep(png: Path, curves: Curves, notes: Sequence[str] = ()) -> None:
    """Save it as a PNG with the warnings `notes`, and beside that as a PDF without them."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks
        with whole_file(png) as file:
            draw(curves, notes).savefig(file, format="png", dpi=_DPI)
        with whole_file(png.with_suffix(".pdf")) as file:
            draw(curves).savefig(file, format="pdf", metadata={"CreationDate": None})


def draw(curves: Curves, notes: Sequence[str] = ()) -> Figure:
    figure = Figure(figsize=(_WIDTH, _HEIGHT), dpi=_DPI)
    FigureCanvasAgg(figure)  # It keeps one renderer for all the measuring of text.
    axes = figure.subplots()
    styles = Styles(curves.keys, [curve.values for curve in curves.curves])
    _scale_x(axes, curves)
    floor, is_cut = _scale_y(axes, curves), False
    for k, curve in enumerate(curves.curves):
        if curves.categories:  # The curves stand side by side.
            curve = curve._replace(x=curve.x + 0.6 * ((k + 0.5) / len(curves.curves) - 0.5))
        is_cut |= _draw_curve(axes, curves, curve, styles.of(k), floor)
    axes.grid(color="0.9", linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(textwrap.fill(curves.x_name, 52, max_lines=3))
    axes.set_ylabel(textwrap.fill(curves.y_name, 34, max_lines=3))
    title = (textwrap.fill(line, 52) for line in curves.title.splitlines())
    axes.set_title("\n".join(title), loc="left")
    below: list[Any] = [
        _legend(figure, key, entries) for key, entries in _entries(curves, styles, is_cut)
    ]
    if notes:
        below.append(figure.text(0, 0, _note(notes), va="top", fontsize=5.5, color="#b3261e"))
    _stack(figure, below)
    return figure


def _draw_curve(axes: Axes, curves: Curves, curve: Curve, style: Style, floor: float) -> bool:
    """Gives whether an interval was cut at `floor`."""
    _, x, mean, half, ideal = curve
    colour, low = style["color"], np.maximum(mean - half, floor)
    is_cut, known = mean - half < floor, np.isfinite(x + ideal)
    if curves.categories or known.sum() == 1:  # There is nothing to join.
        axes.plot(x, ideal, "_", color=colour, markersize=11, markeredgewidth=1)
    else:
        line: Style = style | {"marker": ""}
        axes.plot(x[known], ideal[known], **line)
    axes.vlines(x, low, mean + half, colour, linewidth=0.6, zorder=2.5)
    ends: Style = {"color": colour, "markeredgewidth": 0.6, "zorder": 2.5}
    ends["markersize"] = style["markersize"] + 2.5  # so that a short bar shows beside its point
    axes.plot([*x, *x[~is_cut]], [*(mean + half), *low[~is_cut]], "_", **ends)
    ends["markersize"] = 6
    axes.plot(x[is_cut], low[is_cut], "1", **ends)
    is_joined = not (curves.ideal_name or curves.categories)
    axes.plot(x, mean, zorder=3, **style if is_joined else dict(style, linestyle=""))
    return bool(is_cut.any())


def _scale_x(axes: Axes, curves: Curves) -> None:
    numbers = np.unique(np.concatenate([curve.x for curve in curves.curves]))
    numbers = numbers[np.isfinite(numbers)]
    # A few round values are their own ticks.
    is_few = 1 < len(numbers) <= 6 and all(float(f"{x:.3g}") == x for x in numbers)
    if labels := [short(label, 24) for label in curves.categories]:
        is_crowded = max(map(len, labels)) * len(labels) > 44
        turned: Any = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(labels)), labels, **turned if is_crowded else {})
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif suits_log_x(numbers) and not curves.x_in_decibels:
        axes.set_xscale("log")
        if is_few:
            axes.set_xticks(numbers)
        elif numbers[-1] < 300 * numbers[0]:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif is_few and np.diff(numbers).min() > np.ptp(numbers) / 10:
        axes.set_xticks(numbers)
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        is_whole = bool((numbers == numbers.round()).all())
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=is_whole, steps=[1, 2, 5, 10]))


def _scale_y(axes: Axes, curves: Curves) -> float:
    """Gives the value below which no interval is drawn."""
    x, mean, half, ideal = np.concatenate([np.array(c[1:]) for c in curves.curves], axis=1)
    mean, ideal, half = mean + 0 * x, ideal + 0 * x, np.nan_to_num(half)
    if curves.y_in_decibels or not suits_log_y(np.concatenate([mean, ideal])):
        return curves.least_y
    axes.set_yscale("log")
    low = np.where(mean - half > mean / _DEEPEST, mean - half, mean / 2)
    floor, top = np.nanmin([low, ideal]), np.nanmax([mean + half, ideal])
    margin = (top / floor) ** 0.05
    axes.set_ylim(floor / margin, top * margin)
    if top < 1000 * floor:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    return float(floor)


def _entries(curves: Curves, styles: Styles, is_cut: bool) -> list[tuple[str, dict[str, Style]]]:
    """The legends: one for each key, and one that says what points, bars and lines are."""
    legends, grey = [], PLAIN | {"color": "0.35"}
    for key, by_value in styles.legends.items():
        picks = np.unique(np.linspace(0, len(by_value) - 1, _MOST_VALUES).round().astype(int))
        values, bare = (
            np.array(list(by_value))[picks],
            {"linestyle": ""} if curves.categories else {},
        )
        entries = {value: grey | by_value[value] | bare for value in values}
        some = f" ({len(entries)} of its {len(by_value)} values)" * (len(entries) < len(by_value))
        legends.append((key + some, entries))
    point, marks = grey | {"linestyle": ""}, {}
    if any(np.isfinite(curve.half).any() for curve in curves.curves):
        marks["mean, 95% interval"] = point
    elif curves.ideal_name:
        marks["result"] = point
    if curves.ideal_name:
        marks[curves.ideal_name] = grey | {"marker": ""}
    if is_cut:
        marks["the interval goes lower"] = point | {"marker": "1", "markersize": 6}
    return [*legends, ("", marks)] if marks else legends


def _legend(figure: Figure, key: str, entries: dict[str, Style]) -> Legend:
    """With as many columns as fit."""
    handles = [Line2D([], [], **style) for style in entries.values()]
    labels = [textwrap.fill(short(label, 96), 50) for label in entries]
    look: Any = {"frameon": False, "borderpad": 0.2, "borderaxespad": 0, "labelspacing": 0.25}
    look |= {"handlelength": 3.2, "handletextpad": 0.5, "columnspacing": 1.2, "loc": "upper center"}
    for rows in range(-(-len(labels) // 5), len(labels) + 1):
        columns = -(-len(labels) // rows)
        legend = figure.legend(handles, labels, title=textwrap.fill(key, 60), ncols=columns, **look)
        if columns == 1 or legend.get_window_extent().width < 0.97 * _WIDTH * _DPI:
            break
        legend.remove()
    return legend


def _stack(figure: Figure, below: list[Any]) -> None:
    """Make the figure so much taller that the legends and the warnings fit under its axes."""
    heights = [each.get_window_extent().height / _DPI + 0.04 for each in below]
    height = _HEIGHT + sum(heights)
    figure.set_size_inches(_WIDTH, height)
    figure.set_layout_engine("constrained", rect=(0, 1 - _HEIGHT / height, 1, _HEIGHT / height))
    for k, each in enumerate(below):
        top = sum(heights[k:]) / height
        each.set_in_layout(False)
        if isinstance(each, Legend):
            each.set_bbox_to_anchor((0.5, top))
        else:
            each.set_position((0.015, top))


def _note(notes: Sequence[str]) -> str:
    texts = [f"Warning: {text}." for text in notes[:_MOST_WARNINGS]]
    if len(notes) > _MOST_WARNINGS:
        texts.append(f"{len(notes) - _MOST_WARNINGS} more warnings are in warnings.txt.")
    return "\n".join(textwrap.fill(text, 78, max_lines=4) for text in texts)
