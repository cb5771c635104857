"""The look of every picture: its colours, markers, axes and "simulated" mark, and how it is saved.

Decorate any function that draws with `@style()`. Matplotlib is slow to import, so this module
imports it only when something is drawn.
"""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The colours come from the palettes for colour-blind readers of Okabe and Ito, and of Paul Tol.
BLUE, ORANGE, GREEN, VERMILION, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9"
WINE, INDIGO, SAND, RED = "#882255", "#332288", "#ddcc77", "#cc3311"  # Red is only for problems.
INK, GREY, WHITE = "#1f2933", "#8a949e", "#ffffff"
PALE_BLUE, PALE_GREY, PALE_RED = "#c2ddee", "#eef0f2", "#f9dede"  # for shaded areas
# Neighbouring colours in the palette also differ in lightness, so that they can be told apart when
# printed in grey.
PALETTE = (BLUE, ORANGE, WINE, GREEN, INDIGO, SKY, VERMILION, SAND)
MARKERS = "os^DvP<X>*"
_PATTERNS = (5, 2), (1, 1.6), (6, 1.6, 1, 1.6), (2.5, 2.5), (6, 1.5, 1, 1.5, 1, 1.5), (10, 3)
DASHES = ("-", *((0, pattern) for pattern in _PATTERNS))
COLUMN = 3.5  # inches: the width of a journal's column

_SETTINGS: Any = {
    "text.parse_math": False,  # Dollar signs in users' names and units are plain text.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 6),
    "font.size": 8,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.columnspacing": 1,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.bbox": None,
    "pdf.fonttype": 42,  # PDFs embed TrueType fonts, since publishers refuse Type 3.
    "svg.fonttype": "none",
    "svg.hashsalt": "af-testbed",  # A fixed salt keeps an SVG's identifiers reproducible.
}
_NO_DATE = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_DRAWING = threading.RLock()  # One thread draws at a time, as matplotlib's settings are global.


@contextmanager
def style() -> Iterator[None]:
    """Apply the testbed's matplotlib settings within a block or a decorated function. A user's own
    plots are not affected."""
    import matplotlib as mpl

    with _DRAWING, mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        # matplotlib's warning about missing glyphs is muted. A name with characters that the font
        # lacks simply shows as boxes.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(width: float, height: float, dpi: int = 120, arrange: bool = True) -> "Figure":
    """Make an empty figure of this size in inches.

    `arrange` turns on matplotlib's automatic layout.
    """
    from matplotlib.figure import Figure

    return Figure((width, height), dpi, layout="constrained" if arrange else None)


@style()
def render(figure: "Figure", kind: str = "png", **metadata: str) -> bytes:
    """Give the figure as a `png`, `pdf` or `svg` file. Equal figures give equal bytes."""
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi="figure", metadata=_NO_DATE[kind] | metadata)
    return file.getvalue()


def colours(count: int, palette: tuple[str, ...] = PALETTE) -> list[str]:
    """Give a colour for each of `count` curves.

    If the palette has too few, the colours run from dark to light instead.
    """
    if count <= len(palette):
        return list(palette[:count])
    from matplotlib import colormaps, colors

    return [colors.to_hex(colormaps["viridis"](x)) for x in np.linspace(0, 0.9, count)]


def node_colours(count: int) -> list[str]:
    """Give a colour for each of `count` nodes, the same in every picture.

    Blue is left out, because it is the estimate's colour.
    """
    return colours(count, PALETTE[1:])


def log_scale(axes: "Axes", which: str = "y") -> None:
    """Make the x or y axis logarithmic, with tick labels as plain numbers.

    Call this after plotting.
    """
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set(**{f"{which}scale": "log"})
    least, most = axes.get_xlim() if which == "x" else axes.get_ylim()
    axis = axes.xaxis if which == "x" else axes.yaxis
    if most < 2000 * least:  # A short axis gets ticks between the powers of ten too.
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if most < 200 * least else (1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def clear_panel(axes: "Axes", title: str) -> None:
    """Empty one panel of a live view for its next drawing."""
    axes.clear()
    axes.set_title(title, weight="bold")


def mark_figure(figure: "Figure", mark: str) -> None:
    """Write a mark such as "simulated" in a figure's corner, so that it is still seen when the
    picture is pasted elsewhere.
    """
    figure.supxlabel(mark, x=0.995, ha="right", size="medium", weight="bold", color=INK)
