"""Draws what a watcher has seen, in a window or into a file."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hil.report.charts import BLUE, INK, ORANGE, PALE, drawable
from hil.report.markup import short
from hil.runs.output import whole_file
from hil.watch.history import History

MARK = "af-testbed watch"
_SIZE = (10, 6)
_MOST_LABELS = 16

# A name in a script that the font lacks shows as boxes, which needs no warning at each redraw.
warnings.filterwarnings("ignore", "Glyph .* missing from")


def open_window() -> Figure | None:
    """None if matplotlib finds no display, or no toolkit to draw on it with."""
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
        titles = ("Signal, real part", "MSE", "Coherence", "Channel size")
        for axes, title in zip((track, mse, coherent, nodes), titles, strict=True):
            axes.clear()
            axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
            axes.spines[["top", "right"]].set_visible(False)
            if axes is not nodes:
                axes.set(xlabel="air time (s)", xmargin=0)
        self._figure.suptitle(history.line() + "  (ended)" * history.ended, fontsize=11)
        if history.newest:
            time, theta, estimate, expected = drawable(history.track).T
            band = 1.96 * np.sqrt(expected / 2)
            if np.isfinite(theta).any():
                track.plot(time, theta, color=INK, lw=1, label="true")
            track.plot(time, estimate, color=BLUE, lw=1, label="estimate")
            track.fill_between(time, estimate - band, estimate + band, color=PALE, label="95% band")

            time, measured, expected, coherence = drawable(history.trend).T
            if np.isfinite(measured).any():
                mse.plot(time, measured, ".-", color=BLUE, lw=1, ms=2, label="measured")
            mse.plot(time, expected, ".-", color=ORANGE, lw=1, ms=2, label="expected")
            mse.set_ylim(bottom=0)
            for axes in (track, mse):
                axes.legend(
                    ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=8,
                    borderaxespad=0, handlelength=1, columnspacing=1,
                )  # fmt: skip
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
        """Let the window answer the mouse."""
        if self._is_window and not self.closed:
            self._figure.canvas.flush_events()

    def save(self, path: Path) -> None:
        with whole_file(path) as file:
            self._figure.savefig(file, format="png", dpi=100, metadata={"Software": MARK})
