"""Where a live view is drawn: in a window, into a PNG that is kept up to date, or both."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from hil import plotting
from hil.runs.output import require_free, whole_file
from testbed.errors import InputError

if TYPE_CHECKING:  # matplotlib is slow to import, and a view in the terminal does without it.
    from matplotlib.figure import Figure

_SIZE, _DPI = (8.35, 5.85), 120  # inches, and pixels an inch


class Screen:
    """Shows `figure` in a window or a file. `figure` is None if there is neither."""

    def __init__(self, mark: str, out: Path | None, plain: bool, force: bool) -> None:
        """`mark` is the window's title, and is stored in the PNG so that it may be replaced."""
        if out and out.suffix.lower() != ".png":
            raise InputError(f"--out {out}: the name must end in .png")
        if out:
            require_free(out, force, mark)
        self._mark, self._out, self.closed = mark, out, False
        self.figure = None if plain else _open_window(mark)
        self.has_window = self.figure is not None
        if self.figure:
            self.figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "closed", True))
        elif out:
            self.figure = plotting.new_figure(*_SIZE, _DPI, arrange=False)
        if not (self.has_window or plain):
            hint = "" if out else " --out FILE.png keeps a picture up to date."
            say(f"There is no display to open a window on, so lines are printed instead.{hint}")

    def show(self) -> None:
        """Bring the window and the file up to date with the figure."""
        assert self.figure
        if self.has_window:
            self.figure.canvas.draw_idle()
        if self._out:
            with whole_file(self._out) as file:
                file.write(plotting.render(self.figure, Software=self._mark))

    def attend(self) -> None:
        """Let the window handle its pending events, such as those of the mouse."""
        if self.figure and self.has_window and not self.closed:
            self.figure.canvas.flush_events()


def say(text: str) -> None:
    print(text, flush=True)


def _open_window(title: str) -> "Figure | None":
    """Give a new window's figure, or None if there is no display or no GUI toolkit."""
    if sys.platform == "linux" and not any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY"))):
        return None
    import matplotlib.pyplot as plt

    try:
        figure = plt.figure(title, _SIZE, _DPI)
    except Exception:  # each toolkit has its own error for a display that is not there
        return None
    if figure.canvas.required_interactive_framework is None:
        return None
    plt.show(block=False)
    return figure
