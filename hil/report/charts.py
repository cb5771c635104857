"""Line charts as embedded SVG. Legends are HTML, so no user's text goes through matplotlib."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hil.report.markup import Html, swatch, tag
from hil.runs.views.track import BLUE, GREEN, ORANGE, Key, drawable, mark_figure
from testbed.errors import short

RED = "#f9dede"
_PALETTE = [BLUE, ORANGE, GREEN, "#c8374a", "#8452c4", "#8a5a44", "#d65db1", "#5f6b7a"]
_MOST_KEYS = 12
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "report",  # the same run gives the same page
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa5b1",
    "axes.labelcolor": "#52606d",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e9edf1",
    "xtick.color": "#52606d",
    "ytick.color": "#52606d",
    "text.usetex": False,
}


class Line(NamedTuple):
    label: str
    colour: str
    x: np.ndarray
    y: np.ndarray


def colours(count: int) -> list[str]:
    if count <= len(_PALETTE):
        return _PALETTE[:count]
    return [to_hex(c) for c in mpl.colormaps["turbo"](np.linspace(0.03, 0.97, count))]


@np.errstate(all="ignore")
def chart(
    title: str,
    lines: Sequence[Line],
    *,
    erased: np.ndarray | None = None,
    scale: str = "free",
    wide: bool = False,
    across: str = "air time (s)",
    mark: str = "",
) -> Html:
    """A chart of lines over time. It is empty if no line has a finite value.

    `erased` is the fraction of erased steps at each point of the last line. `scale` is `free`
    (automatic), `size` (from zero, or logarithmic over a wide range) or `share` (0 to 1).
    """
    lines = [line._replace(x=drawable(line.x), y=drawable(line.y)) for line in lines]
    lines = [line for line in lines if np.isfinite(line.x + line.y).any()]
    if not lines:
        return Html()

    def draw(axes: Axes) -> list[Key]:
        axes.set_xlabel(across)
        keys = [Key(line.label, line.colour) for line in lines if line.label]
        for line in lines:
            marker = "." if len(line.x) < 20 else ""
            axes.plot(line.x, line.y, color=line.colour, lw=1.1, marker=marker)
        if erased is not None and erased.any():
            x, full = lines[-1].x, axes.get_xaxis_transform()
            axes.fill_between(x, erased, step="mid", color=RED, lw=0, zorder=0.4, transform=full)
            keys.append(Key("share erased", RED))
        _set_scale(axes, np.concatenate([line.y for line in lines]), scale)
        return keys

    return framed(title, draw, wide, mark)


def framed(
    title: str, draw: Callable[[Axes], list[Key]], wide: bool = False, mark: str = ""
) -> Html:
    """A figure of what `draw` plots, under a title and the legend that `draw` returns."""
    with mpl.rc_context(_STYLE):
        width = 11 if wide else 5.4
        figure = Figure(figsize=(width, 2.5))
        keys = draw(figure.add_axes((0.7 / width, 0.18, 1 - 0.9 / width, 0.75)))
        mark_figure(figure, mark.partition(":")[0])
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    legend = [swatch(colour, short(label)) for label, colour in keys]
    legend = legend if len(legend) <= _MOST_KEYS else [tag("span", "colours as in the table")]
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    caption = tag("figcaption", tag("b", title), *legend)
    return tag("figure", caption, tag("img", src=source, alt=title), class_="wide" * wide)


def _set_scale(axes: Axes, values: np.ndarray, scale: str) -> None:
    least, most = np.nanmin(values), np.nanmax(values)
    if scale == "share":
        axes.set_ylim(0, 1.03)
    elif scale == "size" and 0 < 20 * least < most:
        axes.set_yscale("log")
        if most < 1000 * least:  # whole decades alone would be too few labels
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    elif scale == "size" and most > 0:
        axes.set_ylim(0, 1.08 * most)
