"""A host's own log, which is written from a thread so that a blocked terminal never delays a
radio.
"""

import logging
import sys

from hil.process.terminal import LineWriter
from testbed.errors import printable

log = logging.getLogger("testbed.host")

_LONGEST = 2000  # the most characters in a line of the host's log


class _ToStderr(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._writer = LineWriter(sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        # Control characters are replaced, so that a controller's text cannot fake a line of the log
        # or send escape codes to a terminal.
        self._writer.write(printable(record.getMessage()[:_LONGEST]))


def log_to_stderr() -> None:
    log.addHandler(_ToStderr())
    log.setLevel(logging.INFO)
