"""Draws the figure of `testbed watch`."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil import plotting
from hil.plotting import BLUE, INK, RED
from hil.runs.news import Item, in_words
from hil.runs.views.terms import Terms, with_unit
from hil.runs.views.track import Track, add_legend, draw_lines, draw_mse, draw_track, drawable
from hil.runs.watch.history import History
from testbed.errors import short

_MOST_LABELS = 16
_LINES, _LINE_LENGTH = 8, 135  # the event list's height in lines, and its width in characters


class Picture:
    """The panels of `testbed watch`: track, MSE, coherence, channels and events."""

    @plotting.style()
    def __init__(self, figure: Figure) -> None:
        self._figure = figure
        self._axes = figure.subplot_mosaic("TTT;MCN;EEE", height_ratios=(4, 3, 2.6))
        figure.subplots_adjust(0.07, 0.03, 0.98, 0.9, wspace=0.28, hspace=0.55)

    @plotting.style()
    def draw(self, history: History, is_stale: bool = False) -> None:
        track, mse, coherent, nodes, events = (self._axes[name] for name in "TMCNE")
        newest = history.newest
        terms = newest.terms if newest else Terms()
        signal = with_unit(terms.name if terms.real else f"{terms.name}, real part", terms.unit)
        titles = (short(signal, 60), "MSE", "Coherence", "Channel magnitude", "Latest events")
        for name, title in zip("TMCNE", titles, strict=True):
            plotting.clear_panel(self._axes[name], title)
        self._figure.suptitle(
            history.line(is_stale) + ("  (ended)" if history.ended else ""), size=8
        )
        plotting.mark_figure(self._figure, "simulated" if newest and newest.simulated else "")
        _list_events(events, history.items)
        if not newest:
            return
        steps, time, theta, estimate, expected, *readings = drawable(history.track).T
        shown = Track(
            steps, time, theta, estimate, expected, np.reshape(readings, (-1, len(time))).T
        )
        add_legend(track, draw_track(track, shown, terms, newest.names, terms.parts[0]))

        time, measured, expected, coherence, steps = drawable(history.trend).T
        curves = {"step": steps, "time": time, "mse": measured, "expected_mse": expected}
        add_legend(mse, draw_mse(mse, curves, terms, steps[-1]))
        draw_lines(coherent, [("", BLUE, time, coherence)], "share")

        names = [short(name, 8) for name in newest.names]
        places, every = range(len(names)), max(1, -(-len(names) // _MOST_LABELS))
        magnitudes = np.nan_to_num(drawable(newest.channels))
        nodes.bar(places, magnitudes, color=plotting.node_colours(len(names)))
        rotation = 90 if sum(map(len, names)) > 20 else 0
        nodes.set_xticks(places[::every], names[::every], rotation=rotation)


def _list_events(axes: Axes, items: list[Item]) -> None:
    """List the latest events on `axes`. Warnings and lasting problems are red, and are the last to
    be dropped when there is no room."""
    axes.set_axis_off()
    lines: list[tuple[int, str, bool]] = []
    for item in sorted(items, key=lambda x: (x.standing, x.number), reverse=True):
        wrapped = textwrap.wrap(in_words(item.event), _LINE_LENGTH, max_lines=2)
        if len(lines) + len(wrapped) <= _LINES:
            lines += [(item.number, text, item.standing) for text in wrapped]
    for row, (_, text, standing) in enumerate(sorted(lines, key=lambda line: line[0])):
        axes.text(0, 1 - row / _LINES, text, va="top", size=7, color=RED if standing else INK)
