"""Draws what a watcher has seen, in a window or into a file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hil.report.markup import short
from hil.runs.output import whole_file
from hil.runs.views.terms import Terms, with_unit
from hil.runs.views.track import BLUE, ORANGE, Key, Track, add_legend, draw_track, drawable
from hil.watch.history import History

MARK = "af-testbed watch"
_SIZE = (10, 6)
_MOST_LABELS = 16


def open_window() -> Figure | None:
    """Open a window, or return None if matplotlib finds no display or no GUI toolkit."""
    import matplotlib.pyplot as plt

    try:
        figure = plt.figure(MARK, _SIZE)
    except Exception:  # each toolkit has its own error for a display that is not there
        return None
    if figure.canvas.required_interactive_framework is None:
        return None
    plt.show(block=False)
    return figure


class Picture:
    def __init__(self, window: Figure | None) -> None:
        self._figure, self._is_window, self.closed = window or Figure(_SIZE), bool(window), False
        self._axes = self._figure.subplot_mosaic("TTT;MCN")
        self._figure.subplots_adjust(0.07, 0.1, 0.98, 0.88, wspace=0.28, hspace=0.4)
        self._figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "closed", True))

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
        self._figure.suptitle(history.line() + "  (ended)" * history.ended, fontsize=11)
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
        if self._is_window:
            self._figure.canvas.draw_idle()

    def attend(self) -> None:
        """Let the window handle its pending events, such as those of the mouse."""
        if self._is_window and not self.closed:
            self._figure.canvas.flush_events()

    def save(self, path: Path) -> None:
        with whole_file(path) as file:
            self._figure.savefig(file, format="png", dpi=100, metadata={"Software": MARK})
