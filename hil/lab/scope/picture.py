"""Draws what the scope shows: the spectrum, the ADC's level, and each node's pilots and state."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil import plotting
from hil.lab.scope.snapshot import (
    AntennaSnapshot,
    NodeSnapshot,
    Snapshot,
    level_in_words,
    node_in_words,
    state_in_words,
)
from hil.plotting import BLUE, GREEN, GREY, INK, ORANGE, PALE_BLUE, RED
from hil.runs.views.spectrum import FREQUENCIES, label_spectrum
from testbed.errors import short
from testbed.experiment.schema import Air

_STATES = {"locked": GREEN, "joining": ORANGE, "missing": RED}
_LOWEST = -70  # dBFS: the left end of the ADC's bar
_DEEPEST = 30  # dB below the highest noise floor that the spectrum's scale may reach for
# The table of nodes has at most _MOST_ROWS rows. With up to _MOST_SPACIOUS, each gets two lines.
_MOST_ROWS, _MOST_SPACIOUS = 16, 6


class Picture:
    """The scope's panels on one figure, which `draw` fills anew for each snapshot."""

    @plotting.style()
    def __init__(self, figure: Figure, air: Air, antennas: int = 1) -> None:
        self._figure, self._air = figure, air
        self._axes = figure.subplot_mosaic("SSS;AAA;CNN", height_ratios=(4, 0.35 * antennas, 4.2))
        figure.subplots_adjust(0.07, 0.05, 0.98, 0.95, wspace=0.15, hspace=0.55)

    @plotting.style()
    def draw(self, snapshot: Snapshot, note: str, is_past: bool) -> None:
        """Draw one update of the scope, with `note` in a corner. If it `is_past`, the nodes' states
        are grey."""
        titles = ("Spectrum", level_in_words(snapshot), "Pilots, each at its own angle", "Nodes")
        for name, title in zip("SACN", titles, strict=True):
            plotting.clear_panel(self._axes[name], title)
        self._spectrum(self._axes["S"], snapshot)
        _level(self._axes["A"], snapshot)
        _constellation(self._axes["C"], snapshot.nodes)
        _table(self._axes["N"], snapshot.nodes, is_past)
        plotting.mark_figure(self._figure, note)

    def _spectrum(self, axes: Axes, snapshot: Snapshot) -> None:
        khz, spectra = FREQUENCIES * self._air.sample_rate / 1e3, [snapshot.spectrum]
        if snapshot.antennas:
            spectra = [antenna.spectrum for antenna in snapshot.antennas]
        colours = plotting.colours(len(spectra), (INK, *plotting.PALETTE[-2::-1]))
        for number, (spectrum, colour) in enumerate(zip(spectra, colours, strict=True), start=1):
            axes.plot(khz, spectrum, color=colour, lw=0.7, label=f"antenna {number}")
        if snapshot.antennas:
            axes.legend(loc="upper left", ncols=min(len(spectra), 4))
        label_spectrum([axes], self._air)
        # The scale moves in steps of 20 dB, so that it does not follow and hide a change of level.
        floors = np.median(spectra, axis=1)
        floor = max(floors.min(), floors.max() - _DEEPEST)
        axes.set_ylim(20 * (floor // 20) - 10, 0)


def _level(axes: Axes, snapshot: Snapshot) -> None:
    """Draw a bar for each antenna's rms and peak, and name any antenna's trouble below them."""
    antennas = snapshot.antennas or [
        AntennaSnapshot([], snapshot.rms, snapshot.peak, snapshot.clipped)
    ]
    for row, antenna in enumerate(antennas):
        for level, colour in ((antenna.peak, PALE_BLUE), (antenna.rms, BLUE)):
            width = max(level - _LOWEST, 0)
            axes.barh(-row, width, left=_LOWEST, color=RED if antenna.clipped else colour)
    rows = range(len(snapshot.antennas))
    axes.set_yticks([-row for row in rows], [f"ant. {row + 1}" for row in rows])
    axes.set_xlim(_LOWEST, 0)
    named = [f"antenna {row + 1} {x.trouble}" for row, x in enumerate(antennas) if x.trouble]
    axes.set_xlabel(short("; ".join(named), 130), color=RED)


def _constellation(axes: Axes, nodes: list[NodeSnapshot]) -> None:
    """Plot the pilots. All arrive with one phase, so each node's are rotated to its own angle."""
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 100))
    axes.plot(circle.real, circle.imag, color=PALE_BLUE, lw=1)
    colours = plotting.node_colours(len(nodes))
    for i, node in enumerate(nodes):
        turn = np.exp(2j * np.pi * i / len(nodes))
        points = np.array([complex(*pilot) for pilot in node.pilots]) * turn
        axes.plot(turn.real, turn.imag, "+", color=INK, ms=9, mew=0.6)
        axes.plot(points.real, points.imag, ".", color=colours[i], ms=3)
    ends, ticks = (-1.6, 1.6), (-1, 0, 1)
    axes.set(xlim=ends, ylim=ends, aspect="equal", xticks=ticks, yticks=ticks)


def _table(axes: Axes, nodes: list[NodeSnapshot], is_past: bool) -> None:
    """List each node's state. If not all the nodes fit, the locked ones are left out first."""
    axes.set_axis_off()
    shown = sorted(sorted(range(len(nodes)), key=lambda i: nodes[i].state == "locked")[:_MOST_ROWS])
    is_spacious, colours = len(shown) <= _MOST_SPACIOUS, plotting.node_colours(len(nodes))
    for row, i in enumerate(shown):
        node, y = nodes[i], 0.97 - row / (_MOST_SPACIOUS if is_spacious else _MOST_ROWS)
        words = textwrap.fill(node_in_words(node), 56, max_lines=2 if is_spacious else 1)
        cells = (0, "■", colours[i]), (0.03, short(node.name, 14), INK), (0.37, words, INK)
        state = 0.23, state_in_words(node, is_past), GREY if is_past else _STATES[node.state]
        for x, text, colour in (*cells, state):
            axes.text(x, y, text, color=colour, size=7.5, va="top")
    if len(shown) < len(nodes):
        axes.text(0, -0.08, f"and {len(nodes) - len(shown)} more; --plain lists them all")
