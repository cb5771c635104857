"""Draws what a watcher has seen."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from hil.runs.news import Item, in_words
from hil.runs.views.terms import Terms, with_unit
from hil.runs.views.track import BLUE, INK, ORANGE, Key, Track, add_legend, draw_track, drawable
from hil.runs.watch.history import History
from testbed.errors import short

_MOST_LABELS = 16
_LINES, _LINE_LENGTH = 8, 135  # of the events
_RED = "#c8374a"


class Picture:
    def __init__(self, figure: Figure) -> None:
        self._figure = figure
        self._axes = figure.subplot_mosaic("TTT;MCN;EEE", height_ratios=(4, 3, 2.6))
        figure.subplots_adjust(0.07, 0.01, 0.98, 0.9, wspace=0.28, hspace=0.55)

    @np.errstate(all="ignore")
    def draw(self, history: History) -> None:
        track, mse, coherent, nodes = (self._axes[name] for name in "TMCN")
        terms = history.newest.terms if history.newest else Terms()
        signal = short(with_unit(terms.name + ", real part" * (not terms.real), terms.unit), 60)
        titles = (signal, "MSE", "Coherence", "Channel size")
        for axes, title in zip((track, mse, coherent, nodes), titles, strict=True):
            axes.clear()
            axes.set_title(title, loc="left", fontsize=10, fontweight="bold", parse_math=False)
            axes.spines[["top", "right"]].set_visible(False)
            if axes is not nodes:
                axes.set(xlabel="air time (s)", xmargin=0)
        mark = "  (simulated)" * bool(history.newest and history.newest.simulated)
        self._figure.suptitle(
            history.line() + "  (ended)" * history.ended + mark, fontsize=10, parse_math=False
        )
        if history.newest:
            steps, time, theta, estimate, expected, *readings = drawable(history.track).T
            sensors = np.reshape(readings, (-1, len(time))).T
            shown = Track(steps, time, theta, estimate, expected, sensors)
            add_legend(track, draw_track(track, shown, terms, history.newest.names))

            time, measured, expected, coherence, steps = drawable(history.trend).T
            x, across = terms.axis(steps, time, steps[-1])
            curves = [(Key("measured", BLUE), measured)] * bool(np.isfinite(measured).any())
            curves.append((Key("expected", ORANGE), expected))
            for key, values in curves:
                mse.plot(x, values, ".-", color=key.colour, lw=1, ms=2)
            mse.set(xlabel=across, ylim=(0, None))
            add_legend(mse, [key for key, _ in curves])
            coherent.plot(time, coherence, ".-", color=BLUE, lw=1, ms=2)
            coherent.set_ylim(0, 1.03)

            names = [short(name, 8) for name in history.newest.names]
            places, every = range(len(names)), max(1, -(-len(names) // _MOST_LABELS))
            nodes.bar(places, np.nan_to_num(drawable(history.newest.channels)), color=BLUE)
            turn = 90 * (sum(map(len, names)) > 20)
            nodes.set_xticks(places[::every], names[::every], parse_math=False, rotation=turn)
        self._draw_events(history.items)

    def _draw_events(self, items: list[Item]) -> None:
        """Troubles that last and warnings come first in the choice, and are red."""
        axes, lines = self._axes["E"], list[tuple[int, str, bool]]()
        axes.clear()
        axes.set_axis_off()
        axes.set_title("Latest events", loc="left", fontsize=10, fontweight="bold")
        for item in sorted(items, key=lambda x: (x.standing, x.number), reverse=True):
            wrapped = textwrap.wrap(in_words(item.event), _LINE_LENGTH, max_lines=2)
            if len(lines) + len(wrapped) <= _LINES:
                lines += [(item.number, text, item.standing) for text in wrapped]
        for row, (_, text, standing) in enumerate(sorted(lines, key=lambda line: line[0])):
            colour = _RED if standing else INK
            axes.text(0, 1 - row / _LINES, text, va="top", size=8.5, c=colour, parse_math=False)
