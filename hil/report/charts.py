"""Line charts as embedded SVG. Legends are HTML, so no user's text goes through matplotlib."""

import base64
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hil.report.markup import Html, swatch, tag

INK, BLUE, ORANGE, GREEN, RED, PALE = (
    "#1f2933", "#2563c9", "#e07b16", "#1a936f", "#f9dede", "#c5d8f5",
)  # fmt: skip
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


def drawable(values: Any) -> np.ndarray:
    """With NaN for what would overflow an axis, and zero for what would underflow it."""
    size = abs(values := np.asarray(values, float))
    return np.where(size < 1e100, np.where(size > 1e-100, values, 0.0), np.nan)


@np.errstate(all="ignore")
def chart(
    title: str,
    lines: Sequence[Line],
    *,
    band: np.ndarray | None = None,
    erased: np.ndarray | None = None,
    scale: str = "free",
    wide: bool = False,
) -> Html:
    """Lines over air time; nothing if none has a value.

    `band` is a half width about the last line, and `erased` a share at each of its points.
    `scale` is free, `size` (from zero, or logarithmic over a wide range) or `share` (0 to 1).
    """
    lines = [line._replace(x=drawable(line.x), y=drawable(line.y)) for line in lines]
    lines = [line for line in lines if np.isfinite(line.x + line.y).any()]
    if not lines:
        return Html()
    keys = [swatch(line.colour, line.label) for line in lines if line.label]
    keys = keys if len(keys) <= _MOST_KEYS else [tag("span", "colours as in the table")]
    with mpl.rc_context(_STYLE):
        width = 11 if wide else 5.4
        figure = Figure(figsize=(width, 2.5))
        axes = figure.add_axes((0.7 / width, 0.18, 1 - 0.9 / width, 0.75), xlabel="air time (s)")
        for line in lines:
            marker = "." if len(line.x) < 20 else ""
            axes.plot(line.x, line.y, color=line.colour, lw=1.1, marker=marker)
        _, _, x, y = lines[-1]
        if band is not None:
            axes.fill_between(x, y - drawable(band), y + drawable(band), color=PALE, lw=0)
            keys.append(swatch(PALE, "95% band"))
        if erased is not None and erased.any():
            across = axes.get_xaxis_transform()
            axes.fill_between(x, erased, step="mid", color=RED, lw=0, zorder=0.4, transform=across)
            keys.append(swatch(RED, "share erased"))
        values = np.concatenate([line.y for line in lines])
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
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    caption = tag("figcaption", tag("b", title), *keys)
    return tag("figure", caption, tag("img", src=source, alt=title), class_="wide" * wide)
