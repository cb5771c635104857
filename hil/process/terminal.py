"""Prints a command's progress lines, and keeps a blocked terminal from holding up the radios.

Ctrl-S, a full pipe or a dead connection can block a line for any time. `tell` then blocks too, so
code that looks after a transmitter uses `tell_or_skip` or a `LineWriter`.
"""

import atexit
import os
import shutil
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TextIO

_MOST_WAITING = 1000  # When more lines than this wait to be printed, the oldest are dropped.
_LONGEST_LINE = 4096  # Captured output is split into lines of at most this many bytes.
_PATIENCE_AT_EXIT = 1.0  # s that an exiting process waits for a stream to take its last lines
_PATIENCE = 0.5  # s that `tell_or_skip` waits for a blocked terminal

_print_lock = threading.Lock()


def tell(line: str, stays: bool = True) -> None:
    """Print a line on standard error. On a terminal, a line with `stays` false is overwritten by
    the next one, as suits a progress line."""
    with suppress(OSError):  # A closed terminal must not end a run.
        if sys.stderr.isatty():
            text = f"{line}\n" if stays else line[: shutil.get_terminal_size().columns - 1]
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
        elif line:
            print(line, file=sys.stderr, flush=True)


def tell_or_skip(line: str, stays: bool = True) -> None:
    """Print a line on standard error, but wait only briefly if the terminal is blocked.

    Code that looks after radios uses this in place of `tell`. While an earlier line is still
    blocked, the new line is skipped.
    """

    def work() -> None:
        try:
            tell(line, stays)
        finally:
            _print_lock.release()

    if _print_lock.acquire(timeout=_PATIENCE):
        (thread := threading.Thread(target=work, daemon=True)).start()
        thread.join(_PATIENCE)


class LineWriter:
    """Writes lines to a stream from a thread of its own, so that no caller waits for the stream."""

    def __init__(self, stream: TextIO) -> None:
        # The writing thread uses a copy of the stream's file descriptor, and not the stream object.
        # A write that blocked inside the stream object would hold a lock that Python needs in order
        # to exit.
        self.descriptor, self._encoding = os.dup(stream.fileno()), stream.encoding
        self.error: OSError | None = None  # why a line could not be written
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)
        self._dropped, self._is_writing = 0, False
        self._changed = threading.Condition()
        threading.Thread(target=self._serve, name="line writer", daemon=True).start()
        atexit.register(self.flush, _PATIENCE_AT_EXIT)

    def write(self, line: str) -> None:
        """Queue a line for writing, and add its line break. Any thread may call this."""
        self._queue(f"{line}\n".encode(self._encoding, "backslashreplace"))

    def flush(self, patience: float) -> bool:
        """Wait up to `patience` seconds for every line to go out, and give whether all have."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._waiting or self._is_writing), patience)

    def capture(self, *streams: TextIO) -> None:
        """Send whatever is printed on `streams` through this writer, until the process exits.

        This includes what C libraries and child processes print.
        """
        source, sink = os.pipe()
        for stream in streams:
            os.dup2(sink, stream.fileno())
        os.close(sink)

        def copy() -> None:
            with os.fdopen(source, "rb") as printed:
                while line := printed.readline(_LONGEST_LINE):
                    self._queue(line)

        def finish() -> None:
            with Path(os.devnull).open("wb") as nowhere:
                for stream in streams:
                    stream.flush()
                    os.dup2(nowhere.fileno(), stream.fileno())
            copier.join(_PATIENCE_AT_EXIT)  # The wait is limited, since a child may hold the pipe.

        (copier := threading.Thread(target=copy, name="line copier", daemon=True)).start()
        # Exit handlers run in reverse order, so the captured lines are collected before the
        # writer's last `flush`.
        atexit.register(finish)

    def _queue(self, line: bytes) -> None:
        with self._changed:
            if len(self._waiting) == _MOST_WAITING:
                self._dropped += 1
            self._waiting.append(line)
            self._changed.notify_all()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                data, self._is_writing = self._waiting.popleft(), True
                if self._dropped:
                    note = f"({self._dropped} lines were dropped while the output was held up)\n"
                    data, self._dropped = note.encode() + data, 0
            try:
                while data:
                    data = data[os.write(self.descriptor, data) :]
            except OSError as error:
                self.error = error


def never_wait_for_output() -> tuple[LineWriter, LineWriter]:
    """Make all printing to standard output and standard error go through background writers, so
    that it never blocks.

    Gives the two writers. If both streams go to one place they share a writer, which keeps their
    lines in order.
    """
    output = LineWriter(sys.stdout)
    if os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()):
        output.capture(sys.stdout, sys.stderr)
        return output, output
    errors = LineWriter(sys.stderr)
    output.capture(sys.stdout)
    errors.capture(sys.stderr)
    return output, errors


def duration(seconds: float) -> str:
    """Write a duration for people to read, such as "45 s", "12 min" or "3 h 5 min"."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
