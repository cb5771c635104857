"""A terminal and an X server for tests, which can be read and made to stall."""

import ctypes
import fcntl
import os
import signal
import struct
import subprocess
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import numpy as np

_WIDTH, _HEIGHT = 1010, 760  # pixels: room for one live view


class Terminal:
    """The user's end of a pseudo-terminal."""

    def __init__(self, ours: int, theirs: int) -> None:
        self._ours, self._theirs, self._shown = ours, theirs, b""
        os.set_blocking(ours, False)
        fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))

    def text(self) -> str:
        """All that has been printed so far."""
        with suppress(BlockingIOError):
            while data := os.read(self._ours, 1 << 16):
                self._shown += data
        return self._shown.decode(errors="replace")

    def hold(self) -> None:
        """Stop the output, as Ctrl-S does."""
        termios.tcflow(self._theirs, termios.TCOOFF)

    def release(self) -> None:
        termios.tcflow(self._theirs, termios.TCOON)


@contextmanager
def terminal() -> Iterator[tuple[Terminal, TextIO]]:
    """A terminal, and the stream that prints on it."""
    ours, theirs = os.openpty()
    with os.fdopen(ours, "rb"), os.fdopen(theirs, "w") as stream:
        yield Terminal(ours, theirs), stream


class XServer:
    """An Xvfb on a display number that was free. It keeps its screen in a file in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._screen = folder / "Xvfb_screen0"
        command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-fbdir", str(folder)]
        command += ["-dpi", "96", "-screen", "0", f"{_WIDTH}x{_HEIGHT}x24"]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        with self.process.stdout as printed:
            self.display = f":{int(printed.readline())}"

    def screenshot(self) -> np.ndarray:
        """[height, width, 3]: the red, green and blue of each pixel."""
        pixels = self._screen.read_bytes()[-_WIDTH * _HEIGHT * 4 :]  # after the XWD header
        return np.frombuffer(pixels, np.uint8).reshape(_HEIGHT, _WIDTH, 4)[..., 2::-1]

    def close_windows(self) -> None:
        """Ask each live view to close, as a window manager does for a click on its cross."""
        xlib = ctypes.CDLL("libX11.so.6")
        xlib.XOpenDisplay.restype = ctypes.c_void_p
        display = ctypes.c_void_p(xlib.XOpenDisplay(self.display.encode()))
        protocols, delete = (
            xlib.XInternAtom(display, name, 0) for name in (b"WM_PROTOCOLS", b"WM_DELETE_WINDOW")
        )
        root, unused = ctypes.c_ulong(xlib.XDefaultRootWindow(display)), ctypes.c_ulong()
        windows, count = ctypes.POINTER(ctypes.c_ulong)(), ctypes.c_uint()
        xlib.XQueryTree(display, root, *map(ctypes.byref, (unused, unused, windows, count)))
        for window in windows[: count.value]:
            title = ctypes.c_char_p()
            xlib.XFetchName(display, ctypes.c_ulong(window), ctypes.byref(title))
            if not (title.value or b"").startswith(b"af-testbed"):  # Tk has hidden windows too.
                continue
            # This is Xlib's XClientMessageEvent, whose type is 33, padded to the size of an XEvent.
            event = struct.pack("iLiPLLil", 33, 0, 0, 0, window, protocols, 32, delete).ljust(
                192, b"\0"
            )
            xlib.XSendEvent(display, ctypes.c_ulong(window), 0, ctypes.c_long(0), event)
        xlib.XCloseDisplay(display)

    def close(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        self.process.wait()


def pixels_of(colour: str, picture: np.ndarray, within: int = 0) -> int:
    """How many pixels of `picture` [height, width, 3] are `within` some levels of "#rrggbb"."""
    is_near = np.ones(picture.shape[:2], bool)
    for channel, level in enumerate(bytes.fromhex(colour[1:])):
        is_near &= abs(picture[..., channel].astype(np.int16) - level) <= within
    return int(np.count_nonzero(is_near))
