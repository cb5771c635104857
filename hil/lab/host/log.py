"""A host's own log. A terminal can hold a line up for any time, and no radio may wait for it."""

import logging
import sys

from hil.process.terminal import LineWriter
from testbed.errors import printable

log = logging.getLogger("testbed.host")

_LONGEST = 2000  # characters


class _ToStderr(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._writer = LineWriter(sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        # A controller's text must not pass for another line of the log, or steer a terminal.
        self._writer.write(printable(record.getMessage()[:_LONGEST]))


def log_to_stderr() -> None:
    log.addHandler(_ToStderr())
    log.setLevel(logging.INFO)
