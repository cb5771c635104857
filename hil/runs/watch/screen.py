"""Where a live view is drawn: in a window, into a PNG that is kept up to date, or both."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from hil.runs.output import require_free, whole_file
from testbed.errors import InputError

if TYPE_CHECKING:  # matplotlib is slow to import, and a view in the terminal does without it.
    from matplotlib.figure import Figure

_SIZE = (10, 7)


class Screen:
    """`figure` is None if there is neither a window nor a file."""

    def __init__(self, mark: str, out: Path | None, plain: bool, force: bool) -> None:
        """`mark` is the window's title, and tells our PNG from another program's."""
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
            from matplotlib.figure import Figure

            self.figure = Figure(_SIZE)
        if not (self.has_window or plain):
            hint = "" if out else " --out FILE.png keeps a picture up to date."
            say(f"There is no display to open a window on, so lines are printed instead.{hint}")

    def show(self) -> None:
        """Call it when the figure has been drawn anew."""
        assert self.figure
        if self.has_window:
            self.figure.canvas.draw_idle()
        if self._out:
            with whole_file(self._out) as file:
                self.figure.savefig(file, format="png", dpi=100, metadata={"Software": self._mark})

    def attend(self) -> None:
        """Let the window handle its pending events, such as those of the mouse."""
        if self.figure and self.has_window and not self.closed:
            self.figure.canvas.flush_events()


def say(text: str) -> None:
    print(text, flush=True)


def _open_window(title: str) -> "Figure | None":
    """None if there is no display, or matplotlib finds no GUI toolkit."""
    if sys.platform == "linux" and not any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY"))):
        return None
    import matplotlib.pyplot as plt

    try:
        figure = plt.figure(title, _SIZE)
    except Exception:  # each toolkit has its own error for a display that is not there
        return None
    if figure.canvas.required_interactive_framework is None:
        return None
    plt.show(block=False)
    return figure
