"""Listens to all of a run's processes, for what its directory must keep of their messages."""

from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from hil.process.progress import Listener, Logged, Notice, Seated, Status, Timing
from hil.runs.output import write_whole
from testbed.errors import RunError, printable
from testbed.recording import format as fmt
from testbed.recording.provenance import Provenance, read_provenance
from testbed.recording.writer import Appender, EventLog

_LOGGED_HERE = (fmt.EventKind.WARNING, fmt.EventKind.TABLE, fmt.EventKind.KILLED)


class Recorder:
    """A Listener that keeps the timings, the provenance and the nodes' logs, logs each warning
    once, and passes everything on.
    """

    def __init__(self, folder: Path, listener: Listener) -> None:
        self.timings: dict[str, Timing] = {}
        self._folder, self._listener = folder, listener
        self._warnings: set[fmt.Event] = set()
        self._provenance = read_provenance(folder) or Provenance.here()

    def __call__(self, who: str, status: Status) -> None:
        if isinstance(status, Timing):
            self.timings[f"node {status.node}" if status.node else who] = status
        elif isinstance(status, Seated):
            self._seat(status)
        elif isinstance(status, Logged):
            self._add_line(status)
        elif isinstance(status, Notice) and status.event.kind in _LOGGED_HERE:
            if status.event in self._warnings:  # A node that restarts repeats its warnings.
                return
            if status.event.kind == fmt.EventKind.WARNING:
                self._warnings.add(status.event)
            self._log(status.event)
        self._listener(who, status)

    def warn(self, text: str) -> None:
        self("the launcher", Notice.warning(text))

    def _seat(self, seated: Seated) -> None:
        before, self._provenance = self._provenance, self._provenance.including(seated.agent)
        if self._provenance != before:
            with suppress(RunError):
                write_whole(self._folder / fmt.PROVENANCE, self._provenance.encoded())

    def _add_line(self, line: Logged) -> None:
        text = printable(line.text)
        with suppress(RunError, ValueError, OverflowError, OSError):
            when = datetime.fromtimestamp(line.time, UTC).isoformat(timespec="milliseconds")
            with closing(Appender(self._folder / fmt.NODE_LOG)) as log:
                log.write(f"{when} {text}\n".encode())

    def _log(self, event: fmt.Event) -> None:
        """Add an event to the log, unless its sender has. The fusion center reports a full disk."""
        with suppress(RunError, OSError), closing(EventLog(self._folder)) as log:
            if msgspec.json.encode(event) not in (self._folder / fmt.EVENTS).read_bytes():
                log.add(event)
