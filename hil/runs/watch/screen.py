"""Where a live view is drawn: in a window, into a PNG that is kept up to date, or both."""

import os
import sys
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hil import plotting
from hil.runs.output import require_free, whole_file
from testbed.errors import InputError

if TYPE_CHECKING:  # matplotlib is slow to import, and a view in the terminal does without it.
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

STALE_AFTER = 1.0  # The live view marks its data as stale when it is older than this, in seconds.
NO_DISPLAY = "There is no display to open a window on"
_NO_TKINTER = (
    "This Python has no tkinter to open a window with (install python3-tk on Debian and Ubuntu, "
    "python3-tkinter on Fedora, or python-tk from Homebrew)"
)
_SIZE, _DPI = (8.35, 5.85), 120  # the figure's size in inches, and its pixels an inch


class Screen:
    """Shows `figure` in a window or a file. `figure` is None if there is neither."""

    def __init__(self, mark: str, out: Path | None, wants_window: bool) -> None:
        """Open a window titled `mark`, if one is wanted.

        `mark` is also written into the metadata of the PNG `out`, so that a later command knows
        that it may overwrite the file.
        """
        self._mark, self._out, self.closed = mark, out, False
        self.figure = _open_window(mark) if wants_window else None
        self.has_window = self.figure is not None
        self.why_no_window = _why_no_window() if wants_window and not self.has_window else ""
        if self.figure:
            self.figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "closed", True))
        elif out:
            self.figure = plotting.new_figure(*_SIZE, _DPI, arrange=False)
        self._stale_marks = _add_stale_marks(self.figure) if self.figure else []
        self._durations = deque([0.0], maxlen=2)  # the seconds that the last two drawings took

    def would_be_stale(self, taken: float) -> bool:
        """Whether data taken at the `time.monotonic` value `taken` will be stale once it is
        drawn."""
        # The next drawing is expected to take the shorter of the last two drawing times, because
        # one slow drawing, such as the first, says nothing about the next.
        return time.monotonic() + min(self._durations) > taken + STALE_AFTER

    @plotting.style()  # matplotlib makes the ticks during rendering, which needs the style.
    def show(self, draw: Callable[[], None], is_stale: bool) -> None:
        """Call `draw`, which fills the figure, and bring the window and the file up to date."""
        assert self.figure
        began = time.monotonic()
        draw()
        for artist in self._stale_marks:
            artist.set_visible(is_stale)
        if self.has_window:
            self.figure.canvas.draw_idle()
            self.handle_events()
        if self._out:
            with whole_file(self._out) as file:
                file.write(plotting.render(self.figure, Software=self._mark))
        self._durations.append(time.monotonic() - began)

    def handle_events(self) -> None:
        """Let the window handle its pending events, such as those of the mouse."""
        if self.figure and self.has_window and not self.closed:
            self.figure.canvas.flush_events()


def require_picture_file(out: Path | None, force: bool, mark: str) -> None:
    """Raise InputError if `--out` does not end in .png, or would overwrite a file that this view
    did not write.

    The view's own files contain the text `mark`. `force` allows any file to be overwritten.
    """
    if out is None:
        return
    if out.suffix.lower() != ".png":
        raise InputError(f"--out {out}: the name must end in .png")
    require_free(out, force, mark)


def has_display() -> bool:
    """Whether the environment names a display. The display itself is not contacted."""
    return sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY")))


def lines_instead(why_no_window: str, out: Path | None) -> str:
    """Give the message that says why no window opened, and that lines of text are printed
    instead.
    """
    hint = "" if out else " --out FILE.png keeps a picture up to date."
    return f"{why_no_window}, so lines are printed instead.{hint}"


def _open_window(title: str) -> "Figure | None":
    """Give a new window's figure, or None if there is no display or no GUI toolkit."""
    if not has_display():
        return None
    import matplotlib.pyplot as plt

    try:
        figure = plt.figure(title, _SIZE, _DPI)
    except Exception:  # Each GUI toolkit raises its own kind of error when the display is missing.
        return None
    if figure.canvas.required_interactive_framework is None:
        return None
    plt.show(block=False)
    return figure


def _why_no_window() -> str:
    if not has_display():
        return NO_DISPLAY
    try:
        import tkinter  # noqa: F401
    except ImportError:
        return _NO_TKINTER
    settings = [f"{x}={os.environ[x]}" for x in ("DISPLAY", "MPLBACKEND") if x in os.environ]
    return "No window could be opened" + (f" with {' and '.join(settings)}" if settings else "")


def _add_stale_marks(figure: "Figure") -> "list[Artist]":
    """Add the marks for stale data to `figure`, a translucent white cover and a red banner.

    Give both, hidden for now.
    """
    from matplotlib.patches import Rectangle

    veil = Rectangle(
        (0, 0), 1, 1, transform=figure.transFigure, color=plotting.WHITE, alpha=0.4, zorder=9
    )
    banner = figure.text(
        # The STALE banner goes below the plots, because on a slow display it is shown all the time.
        0.74,
        0.018,
        f"STALE: this is over {STALE_AFTER:g} s old",
        size=11,
        weight="bold",
        color=plotting.WHITE,
        ha="center",
        bbox={"color": plotting.RED, "pad": 5},
        zorder=10,
    )
    marks = [figure.add_artist(veil), banner]
    for mark in marks:
        mark.set_visible(False)
    return marks
