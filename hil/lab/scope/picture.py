"""Draws a sight of the scope."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.lab.check.levels import FREQUENCIES
from hil.lab.scope.sight import NodeSight, Sight, level_in_words, node_in_words
from hil.runs.views.track import BLUE, GREEN, INK, ORANGE, PALE, mark_figure
from testbed import burst
from testbed.errors import short
from testbed.experiment.schema import Air
from testbed.frame import IF

_RED = "#c8374a"
_STATES = {"locked": GREEN, "joining": ORANGE, "missing": _RED}
_COLOURS = (BLUE, ORANGE, "#8452c4", GREEN, "#8a5a44", "#d65db1")
_LOWEST = -70  # dBFS, on the ADC's scale
_MOST_ROWS, _MOST_SPACIOUS = 16, 6


class Picture:
    def __init__(self, figure: Figure, air: Air) -> None:
        self._figure, self._air = figure, air
        self._axes = figure.subplot_mosaic("SSS;AAA;CNN", height_ratios=(4, 0.35, 4.2))
        figure.subplots_adjust(0.07, 0.05, 0.98, 0.95, wspace=0.15, hspace=0.55)

    def draw(self, sight: Sight, note: str) -> None:
        titles = ("Spectrum", level_in_words(sight), "Pilots, each at its own angle", "Nodes")
        for name, title in zip("SACN", titles, strict=True):
            axes = self._axes[name]
            axes.clear()
            axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
            axes.spines[["top", "right"]].set_visible(False)
        self._spectrum(self._axes["S"], sight)
        _level(self._axes["A"], sight)
        _constellation(self._axes["C"], sight.nodes)
        _table(self._axes["N"], sight.nodes)
        self._figure.texts.clear()
        mark_figure(self._figure, note)

    def _spectrum(self, axes: Axes, sight: Sight) -> None:
        khz, lobe = self._air.sample_rate / 1e3, 1 / self._air.slot
        bands = (
            ("joining bursts", burst.BAND, "#fbe8d3"),
            ("frames", (IF - lobe, IF + lobe), PALE),
        )
        for name, (low, high), colour in bands:
            axes.axvspan(low * khz, high * khz, color=colour, lw=0)
            place = axes.get_xaxis_transform()
            axes.text((low + high) / 2 * khz, 1.01, name, transform=place, ha="center", va="bottom")
        axes.plot(FREQUENCIES * khz, sight.spectrum, color=INK, lw=0.8)
        # The scale moves in whole steps, so that a change of level shows as one.
        floor = 20 * (np.median(sight.spectrum) // 20) - 10
        axes.set(xmargin=0, ylim=(floor, 0), ylabel="dBFS in a bin")
        axes.set_xlabel(f"kHz from {self._air.carrier / 1e6:g} MHz")
        axes.grid(alpha=0.3)


def _level(axes: Axes, sight: Sight) -> None:
    for level, colour in ((sight.peak, PALE), (sight.rms, BLUE)):
        axes.barh(0, max(level - _LOWEST, 0), left=_LOWEST, color=_RED if sight.clipped else colour)
    axes.set(xlim=(_LOWEST, 0), yticks=[])


def _constellation(axes: Axes, nodes: list[NodeSight]) -> None:
    """The steering brings all pilots to one phase, so each node's are turned to tell them apart."""
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 100))
    axes.plot(circle.real, circle.imag, color=PALE, lw=1)
    for i, node in enumerate(nodes):
        turn = np.exp(2j * np.pi * i / len(nodes))
        points = np.array([complex(*pilot) for pilot in node.pilots]) * turn
        axes.plot(turn.real, turn.imag, "+", color=INK, ms=9, mew=0.6)
        axes.plot(points.real, points.imag, ".", color=_COLOURS[i % len(_COLOURS)], ms=3)
    axes.set(
        xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal", xticks=[-1, 0, 1], yticks=[-1, 0, 1]
    )


def _table(axes: Axes, nodes: list[NodeSight]) -> None:
    """If not all fit, those that are not locked come first."""
    axes.set_axis_off()
    shown = sorted(sorted(range(len(nodes)), key=lambda i: nodes[i].state == "locked")[:_MOST_ROWS])
    is_spacious = len(shown) <= _MOST_SPACIOUS
    for row, i in enumerate(shown):
        node, y = nodes[i], 0.97 - row / (_MOST_SPACIOUS if is_spacious else _MOST_ROWS)
        words = textwrap.fill(node_in_words(node), 58, max_lines=2 if is_spacious else 1)
        cells = (
            (0.0, short(node.name, 14), _COLOURS[i % len(_COLOURS)]),
            (0.2, node.state, _STATES[node.state]),
            (0.32, words, INK),
        )
        for x, text, colour in cells:
            axes.text(x, y, text, color=colour, size=9, va="top", parse_math=False)
    if len(shown) < len(nodes):
        axes.text(0, -0.08, f"and {len(nodes) - len(shown)} more; --plain lists them all", size=9)
