"""The loop of `testbed watch`: take what the feed has, and show it now and then."""

import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from hil.runs import feed
from hil.runs.output import require_free
from hil.watch.history import History
from hil.watch.source import Source
from testbed.errors import InputError, MessageError
from testbed.link.sockets import Socket

if TYPE_CHECKING:
    from hil.watch.picture import Picture

_POLL = 0.05  # s
_SHOW_EVERY = 0.5  # s, after the last drawing has finished
_SILENCE = 3.0  # s
_QUEUE = 256  # updates that may arrive during one drawing


def watch(
    source: Source,
    interrupted: Callable[[], bool],
    out: Path | None = None,
    seconds: float | None = None,
    plain: bool = False,
    force: bool = False,
) -> None:
    """Show the feed until the watcher is interrupted or `seconds` have passed.

    It also stops when its window is closed or, if it has none, when a run directory's run ends.
    """
    if source.ended:
        _say(f"The run has ended. To see it: testbed report {source.folder}")
        return
    source.address()  # a bad source is refused before any window opens
    picture, has_window = _picture(out, plain, force)
    history, shown_at, is_new = History(), -math.inf, True
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    with closing(_Subscriber(source, history)) as subscriber:
        while True:
            is_new |= subscriber.poll()
            over = source.folder is not None and (history.ended or source.ended)
            stop = interrupted() or time.monotonic() >= deadline or (over and not has_window)
            if picture and picture.closed:
                return
            if is_new and (stop or time.monotonic() >= shown_at + _SHOW_EVERY):
                if picture:
                    picture.draw(history)
                    if out:
                        picture.save(out)
                if not has_window and (history.newest or history.ended):
                    _say(history.line() + "\nThe run has ended." * history.ended)
                shown_at, is_new = time.monotonic(), False
            if stop:
                break
            if picture:
                picture.attend()
    if history.newest is None:
        _say("Nothing arrived: no run was publishing there, or the keys do not match its own.")


class _Subscriber:
    def __init__(self, source: Source, history: History) -> None:
        self._source, self._history = source, history
        self._socket: Socket | None = None
        self._address: str | None = None
        self._heard, self._complained = 0.0, False

    def poll(self) -> bool:
        """Wait a moment, and say whether the history has changed."""
        if self._address is None and (address := self._source.address()):
            self._address = address
            _say(f"Watching {address}. Ctrl-C stops.")
        if self._address is None or self._source.ended:
            time.sleep(_POLL)
        elif self._socket is None or time.monotonic() > self._heard + _SILENCE:
            # ZeroMQ never reconnects after an oversized message or a refused key, so a socket that
            # has been silent for a while is replaced.
            self.close()
            socket = Socket(zmq.SUB, feed.MAX_BYTES, _QUEUE)
            self._socket = socket.connect(self._address, self._source.keys)
            self._heard = time.monotonic()
        if self._socket is None or not self._socket.wait(_POLL):
            return False
        self._heard, changed = time.monotonic(), False
        for _, data in self._socket.receive():
            try:
                self._history.add(feed.decode(data))
                changed = True
            except MessageError as error:
                if not self._complained:
                    _say(f"Ignoring {str(error)!r:.200}, and any more like it.")
                self._complained = True
        if self._source.ended:
            self.close()
        return changed

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


def _picture(out: Path | None, plain: bool, force: bool) -> tuple["Picture | None", bool]:
    """The picture if one is needed, and whether it is in a window."""
    if out and out.suffix.lower() != ".png":
        raise InputError(f"--out {out}: the name must end in .png")
    has_display = sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY")))
    picture, window = None, None
    if out or (has_display and not plain):
        from hil.watch.picture import MARK, Picture, open_window  # matplotlib is slow to import

        if out:
            require_free(out, force, MARK)
        window = open_window() if has_display and not plain else None
        picture = Picture(window) if window or out else None
    if not (window or plain):
        hint = "" if out else " --out FILE.png keeps a picture up to date."
        _say(f"There is no display to open a window on, so lines are printed instead.{hint}")
    return picture, window is not None


def _say(text: str) -> None:
    print(text, flush=True)
