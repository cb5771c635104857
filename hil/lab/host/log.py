"""A host's own log. A terminal can hold a line up for any time, and no radio may wait for it."""

import logging
import os
import queue
import threading
from contextlib import suppress

from testbed.errors import printable

log = logging.getLogger("testbed.host")

_MOST_WAITING = 1000  # lines; beyond it the newest are dropped
_LONGEST = 2000  # characters


class _Queued(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str] = queue.Queue(_MOST_WAITING)
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        # A controller's text must not pass for another line of the log, or steer a terminal.
        text = printable(record.getMessage()[:_LONGEST])
        with suppress(queue.Full):
            self._lines.put_nowait(text)

    def _write(self) -> None:
        while True:
            line = self._lines.get()
            with suppress(OSError):  # `print` would hold a lock that Python needs in order to exit.
                os.write(2, f"{line}\n".encode())


def log_to_stderr() -> None:
    log.addHandler(_Queued())
    log.setLevel(logging.INFO)
