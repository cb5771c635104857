"""The loop of `testbed watch`, which reads the live feed and redraws at intervals."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from hil.runs import feed
from hil.runs.watch.history import History
from hil.runs.watch.screen import Screen, lines_instead, require_picture_file
from hil.runs.watch.source import Source
from testbed.errors import MessageError
from testbed.link.sockets import Socket
from testbed.link.topics import Reader

_MARK = "af-testbed watch"
_POLL = 0.05  # s that one poll of the feed waits
_SHOW_EVERY = 0.4  # s from the end of one drawing to the start of the next
# A redraw that is due is put off by up to this many seconds, to wait for a fresh update.
_AWAIT_UPDATE = 0.4
_SILENCE = 3.0  # s without a message after which the watcher reconnects to the feed
_QUEUE = 256  # the most feed messages that are queued while the figure is being drawn


def watch(
    source: Source,
    interrupted: Callable[[], bool],
    out: Path | None = None,
    seconds: float | None = None,
    plain: bool = False,
    force: bool = False,
) -> None:
    """Show a run's live feed until `interrupted()` is true or `seconds` have passed.

    Watching also stops when the window is closed. Without a window, it stops when the run in a
    watched run directory ends.
    """
    if source.ended:
        say(f"The run has ended. To see it: testbed report {source.folder}")
        return
    source.address()  # A bad source raises its error here, before any window opens.
    require_picture_file(out, force, _MARK)
    screen, picture = Screen(_MARK, out, wants_window=not plain), None
    if screen.why_no_window:
        say(lines_instead(screen.why_no_window, out))
    if screen.figure:
        # The drawing code is imported only when needed, because matplotlib is slow to load.
        from hil.runs.watch.picture import Picture

        picture = Picture(screen.figure)
    history, shown_at, is_new = History(), -math.inf, True
    was_stale = False
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    with closing(_Subscriber(source, history)) as subscriber:
        while True:
            has_just_changed = subscriber.poll()
            is_new |= has_just_changed
            over = source.folder is not None and (history.ended or source.ended)
            stop = interrupted() or time.monotonic() >= deadline or (over and not screen.has_window)
            if screen.closed:
                return
            is_running = history.newest is not None and not history.ended
            is_stale = is_running and screen.would_be_stale(history.arrived)
            pause = _SHOW_EVERY if has_just_changed else _SHOW_EVERY + _AWAIT_UPDATE
            is_due = stop or time.monotonic() >= shown_at + pause
            if is_due and (is_new or is_stale != was_stale):
                if picture:
                    screen.show(partial(picture.draw, history, is_stale), is_stale)
                if not screen.has_window and (lines := _lines(history, is_stale)):
                    say("\n".join(lines))
                shown_at, is_new, was_stale = time.monotonic(), False, is_stale
            if stop:
                break
            screen.handle_events()
    if history.newest is None and not history.items:
        say("Nothing arrived: no run was publishing there, or the keys do not match its own.")


def say(text: str) -> None:
    print(text, flush=True)


def _lines(history: History, is_stale: bool) -> list[str]:
    figures = [history.line(is_stale)] if history.newest else []
    ending = ["The run has ended."] if history.ended else []
    return [*history.new_event_lines(), *figures, *ending]


class _Subscriber:
    """Reads a run's live feed into a History, and reconnects when the feed goes silent."""

    def __init__(self, source: Source, history: History) -> None:
        self._source, self._history = source, history
        self._socket: Socket | None = None
        self._address: str | None = None
        self._heard, self._complained = 0.0, False
        self._emptied = time.monotonic()  # the time at which the socket was last found empty

    def poll(self) -> bool:
        """Wait briefly for the feed's messages, add them to the history, and say whether any
        came."""
        if self._address is None and (address := self._source.address()):
            self._address = address
            say(f"Watching {address}. Ctrl-C stops.")
        if self._address is None or self._source.ended:
            time.sleep(_POLL)
        elif self._socket is None or self._is_silent(self._socket):
            # ZeroMQ never reconnects after an oversized message or a refused key, so a socket that
            # has been silent for a while is replaced.
            self.close()
            socket = Reader([b"", feed.NEWS], feed.MAX_BYTES, _QUEUE)
            self._socket = socket.connect(self._address, self._source.keys)
            self._heard = time.monotonic()
        # A message may have waited in the socket during a slow drawing, so its age counts from the
        # last time that the socket was empty.
        now = time.monotonic()
        if self._socket is None or not self._socket.wait(0):
            self._emptied = now
        if self._socket is None or not self._socket.wait(_POLL):
            return False
        self._heard, changed, newest = time.monotonic(), False, self._history.newest
        for _, data in self._socket.receive():
            try:
                if data[:1] == feed.NEWS:
                    self._history.add_news(feed.decode_news(data))
                else:
                    self._history.add(feed.decode(data))
                changed = True
            except MessageError as error:
                if not self._complained:
                    say(f"Ignoring {str(error)!r:.200}, and any more like it.")
                self._complained = True
        if self._history.newest is not newest:
            self._history.arrived = self._emptied
        if self._source.ended:
            self.close()
        return changed

    def _is_silent(self, socket: Socket) -> bool:
        """Whether the feed has sent nothing for `_SILENCE` seconds, and no message waits in the
        socket.
        """
        return time.monotonic() > self._heard + _SILENCE and not socket.wait(0)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None
