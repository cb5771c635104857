"""Draws one figure of a sweep, as wide as a journal's column."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from hil import plotting
from hil.plotting import DASHES, INK, MARKERS, RED
from hil.runs.output import whole_file
from hil.studies.sweep.curves import Curve, Curves, suits_log_x, suits_log_y
from hil.studies.sweep.figure_options import CUT_OFF, INTERVAL, RESULT, Choices
from testbed.errors import short

_WIDTH, _HEIGHT = plotting.COLUMN, 2.75  # the figure's size in inches, without legends and warnings
_DPI = 300
_MOST_VALUES = 16  # The legend of one varied key shows at most this many of its values.
_MOST_WARNINGS = 6
# On a logarithmic axis, an error bar that reaches below its mean divided by this may be cut off.
_DEEPEST = 10
_SMALL = 7  # the font size, in points, of the title and of the legends' entries

Style = dict[str, Any]  # arguments of matplotlib's `plot`
Entry = tuple[str, Style]  # a legend's entry: its text and its style

_FILLS = ["full", "none", "left", "bottom", "right", "top"]
# `_SHARES` says which properties of a curve's style each varied key sets, for one, two or three
# keys that tell curves apart. The keys count in the order in which they were varied, without the
# one along the x axis. With three keys, the first sets the colour, the second the marker, and the
# third the dash and the fill. A dash shows only on a line and a fill only on a point, so those two
# always go together.
_SHARES: dict[int, list[tuple[str, ...]]] = {
    1: [("color", "marker", "linestyle")],
    2: [("color", "marker"), ("linestyle", "fillstyle")],
    3: [("color",), ("marker",), ("linestyle", "fillstyle")],
}
PLAIN: Style = {"color": INK, "marker": "o", "markerfacecoloralt": "none", "markeredgewidth": 0.8}


class Styles:
    """Chooses each curve's colour, marker and dash from its values of the varied keys."""

    def __init__(
        self,
        keys: Sequence[str],
        curves: Sequence[tuple[str, ...]],
        label: Callable[[str], str] = lambda text: text,
    ) -> None:
        """Assign a style to each value of the varied `keys`. `curves` holds each curve's values of
        those keys.

        The third key and all later ones are treated as one combined key. `label` gives the words to
        show for a key or a value.
        """
        self._curves = [_merged(values) for values in curves]
        # `legends[key][value]` is the style for that value of a varied key.
        self.legends: dict[str, dict[str, Style]] = {}
        self.words: dict[str, str] = {}  # the text to show for each key and each value in `legends`
        for texts in (keys, *curves):
            self.words |= zip(_merged(texts), _merged(list(map(label, texts))), strict=True)
        for index, key in enumerate(names := _merged(keys)):
            values = list(dict.fromkeys(each[index] for each in self._curves))
            share = _SHARES[len(names)][index]
            self.legends[key] = {x: _style(share, k, len(values)) for k, x in enumerate(values)}

    def of(self, curve: int) -> Style:
        """Give the style of curve number `curve`. Each curve is a little smaller and thinner than
        the one before, so that none hides another."""
        style, rest = PLAIN, 1 - curve / (len(self._curves) - 1) if self._curves[1:] else 0.5
        for legend, value in zip(self.legends.values(), self._curves[curve], strict=True):
            style = style | legend[value]
        return style | {"markersize": 2.6 + 2.2 * rest, "linewidth": 0.7 + 0.5 * rest}


def _merged(words: Sequence[str]) -> list[str]:
    return [*words[:2], ", ".join(words[2:])] if words[2:] else list(words)


def _style(share: Sequence[str], index: int, count: int) -> Style:
    """Give the matplotlib style for value number `index` of a varied key that has `count` values.

    `share` names the properties that the key sets, such as the colour.
    """
    colours = plotting.colours(count)
    options: Style = {"color": colours, "marker": MARKERS, "linestyle": DASHES, "fillstyle": _FILLS}
    return {name: options[name][index % len(options[name])] for name in share}


def plot_sweep(png: Path, curves: Curves, notes: Sequence[str] = ()) -> None:
    """Save the figure as a PNG with the warnings `notes`, and beside it as a PDF without them."""
    with whole_file(png) as file:
        file.write(plotting.render(draw(curves, notes)))
    with whole_file(png.with_suffix(".pdf")) as file:
        file.write(plotting.render(draw(curves, for_print=True), "pdf"))


@plotting.style()
def draw(curves: Curves, notes: Sequence[str] = (), for_print: bool = False) -> Figure:
    """Draw a sweep's figure: the curves with their legends, and the warnings `notes` below them.

    If the user has set a title, the default title is shown as a footnote, unless `for_print` is
    set.
    """
    choices = curves.choices
    figure = plotting.new_figure(_WIDTH, _HEIGHT, _DPI, arrange=False)
    # The figure gets a canvas now, so that one renderer is reused whenever text is measured.
    FigureCanvasAgg(figure)
    axes = figure.subplots()
    styles = Styles(curves.keys, [curve.values for curve in curves.curves], choices.label)
    floor, is_cut = _scale_y(axes, curves), False
    for k, curve in enumerate(curves.curves):
        # Along an axis of categories the curves are shifted apart, so that none hides another.
        if curves.categories:
            curve = curve._replace(x=curve.x + 0.6 * ((k + 0.5) / len(curves.curves) - 0.5))
        is_cut |= _draw_curve(axes, curves, curve, styles.of(k), floor)
    _scale_x(axes, curves)
    axes.set_xlabel(_wrapped(curves.x_name, choices, 48, 3))
    axes.set_ylabel(_wrapped(curves.y_name, choices, 34, 3))
    title = curves.title if choices.title is None else choices.title
    axes.set_title(_wrapped(title, choices, 52), size=_SMALL)
    _allow_formulas(axes, choices)
    below: list[Any] = [_legend(figure, *x, choices) for x in _entries(curves, styles, is_cut)]
    if choices.title is not None and not for_print:
        below.append(figure.text(0, 0, curves.title, va="top", fontsize=5.5, color=INK))
    if notes:
        below.append(figure.text(0, 0, _note(notes), va="top", fontsize=5.5, color=RED))
    _stack(figure, below)
    return figure


def _draw_curve(axes: Axes, curves: Curves, curve: Curve, style: Style, floor: float) -> bool:
    """Draw a curve's means, 95% intervals and ideal values, and say whether any interval was cut
    off.

    An interval is cut off at `floor`, and its bar then ends in a fork and not in a cap. That
    happens below zero for a quantity that cannot be negative, or far below the mean on a
    logarithmic axis.
    """
    _, x, mean, half, ideal = curve
    colour, low = style["color"], np.maximum(mean - half, floor)
    is_cut, known = mean - half < floor, np.isfinite(x + ideal)
    # The ideal is drawn as short dashes, and not as a line, if x is not numeric or there is only
    # one point.
    if curves.categories or known.sum() == 1:
        axes.plot(x, ideal, "_", color=colour, markersize=11, markeredgewidth=1)
    else:
        line: Style = style | {"marker": ""}
        axes.plot(x[known], ideal[known], **line)
    axes.vlines(x, low, mean + half, colour, linewidth=0.6, zorder=2.5)
    ends: Style = {"color": colour, "markeredgewidth": 0.6, "zorder": 2.5}
    # An error bar's caps are made wider than the point's marker, so that a short bar still shows.
    ends["markersize"] = style["markersize"] + 2.5
    axes.plot([*x, *x[~is_cut]], [*(mean + half), *low[~is_cut]], "_", **ends)
    ends["markersize"] = 6
    axes.plot(x[is_cut], low[is_cut], "1", **ends)
    is_joined = not (curves.ideal_name or curves.categories)
    axes.plot(x, mean, zorder=3, **style if is_joined else dict(style, linestyle=""))
    return bool(is_cut.any())


def _scale_x(axes: Axes, curves: Curves) -> None:
    numbers = np.unique(np.concatenate([curve.x for curve in curves.curves]))
    numbers = numbers[np.isfinite(numbers)]
    # If x has only a few values and they are round numbers, the ticks are put at them.
    is_few = 1 < len(numbers) <= 6 and all(float(f"{x:.3g}") == x for x in numbers)
    if labels := [_fitted(label, curves.choices, 24) for label in curves.categories]:
        is_crowded = max(map(len, labels)) * len(labels) > 44
        turned: Any = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(labels)), labels, **turned if is_crowded else {})
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif suits_log_x(numbers) and not curves.x_in_decibels:
        plotting.log_scale(axes, "x")
        if is_few:
            axes.set_xticks(numbers)
    elif is_few and np.diff(numbers).min() > np.ptp(numbers) / 10:
        axes.set_xticks(numbers)
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        is_whole = bool((numbers == numbers.round()).all())
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=is_whole, steps=[1, 2, 5, 10]))


def _scale_y(axes: Axes, curves: Curves) -> float:
    """Choose a linear or a logarithmic y axis, and give the value at which error bars are cut
    off.
    """
    x, mean, half, ideal = np.concatenate([np.array(c[1:]) for c in curves.curves], axis=1)
    mean, ideal, half = mean + 0 * x, ideal + 0 * x, np.nan_to_num(half)
    if curves.y_in_decibels or not suits_log_y(np.concatenate([mean, ideal]), curves.log_span):
        return curves.least_y
    low = np.where(mean - half > mean / _DEEPEST, mean - half, mean / 2)
    floor, top = np.nanmin([low, ideal]), np.nanmax([mean + half, ideal])
    margin = (top / floor) ** 0.05
    axes.set_ylim(floor / margin, top * margin)
    plotting.log_scale(axes)
    return float(floor)


def _entries(curves: Curves, styles: Styles, is_cut: bool) -> list[tuple[str, list[Entry]]]:
    """Give each legend's title and entries.

    There is a legend for each varied key, and one that explains the error bars and the ideal.
    """
    legends, bare = [], {"linestyle": ""} if curves.categories else {}
    for key, by_value in styles.legends.items():
        picks = np.unique(np.linspace(0, len(by_value) - 1, _MOST_VALUES).round().astype(int))
        entries = [
            (styles.words[x], PLAIN | by_value[x] | bare) for x in np.array(list(by_value))[picks]
        ]
        name = styles.words[key]
        some = f"{name} ({len(entries)} of its {len(by_value)} values)"
        legends.append((some if len(entries) < len(by_value) else name, entries))
    point, marks = PLAIN | {"linestyle": ""}, {}
    if any(np.isfinite(curve.half).any() for curve in curves.curves):
        marks[INTERVAL] = point
    elif curves.ideal_name:
        marks[RESULT] = point
    if curves.ideal_name:
        marks[curves.ideal_name] = PLAIN | {"marker": ""}
    if is_cut:
        marks[CUT_OFF] = point | {"marker": "1", "markersize": 6}
    # A legend entry for the error bars or the ideal is left out if the user has given it an empty
    # label.
    own = [(words, style) for x, style in marks.items() if (words := curves.choices.label(x))]
    return [*legends, ("", own)] if own else legends


def _legend(figure: Figure, key: str, entries: list[Entry], choices: Choices) -> Legend:
    """Add a legend with the title `key`, in as many columns as fit the figure's width."""
    handles = [Line2D([], [], **style) for _, style in entries]
    labels = [_wrapped(_fitted(x, choices, 96), choices, 50) for x, _ in entries]
    title = _wrapped(key, choices, 52)
    look: Any = {"borderpad": 0.2, "borderaxespad": 0, "labelspacing": 0.25, "loc": "upper center"}
    look |= {"handlelength": 3.2, "handletextpad": 0.5, "fontsize": _SMALL}
    for rows in range(-(-len(labels) // 5), len(labels) + 1):
        columns = -(-len(labels) // rows)
        legend = figure.legend(handles, labels, title=title, ncols=columns, **look)
        _allow_formulas(legend, choices)
        if columns == 1 or legend.get_window_extent().width < 0.97 * _WIDTH * _DPI:
            break
        legend.remove()
    return legend


def _fitted(text: str, choices: Choices, most: int) -> str:
    """Cut a varied value off after `most` characters, unless the text is the user's own label."""
    return text if text in choices.labels.values() else short(text, most)


def _wrapped(text: str, choices: Choices, width: int, most_lines: int | None = None) -> str:
    """Wrap a figure's text into lines of `width` characters.

    A text with one of the user's formulas is left whole.
    """
    if any(formula in text for formula in choices.formulas):
        return text
    return "\n".join(textwrap.fill(line, width, max_lines=most_lines) for line in text.splitlines())


def _allow_formulas(artist: Artist, choices: Choices) -> None:
    """Make matplotlib typeset the formulas between dollar signs in the user's labels and title.

    Dollar signs in any other text are drawn as they are.
    """
    for text in artist.findobj(Text) if choices.formulas else []:
        if any(formula in text.get_text() for formula in choices.formulas):
            text.set_parse_math(True)


def _stack(figure: Figure, below: list[Any]) -> None:
    """Put the legends and the warnings under the axes, and make the figure taller to hold them."""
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
