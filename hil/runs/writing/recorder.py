"""Logs the events, timings and provenance that a run's processes report into its directory."""

from collections.abc import Iterable
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from hil.process.progress import LAUNCHER, AgentIdentity, Listener, Logged, Notice, Status, Timing
from hil.runs.output import write_whole
from testbed.errors import RunError, printable
from testbed.recording import format as fmt
from testbed.recording.provenance import Provenance, read_provenance
from testbed.recording.writer import Appender


class Recorder:
    """Logs each of a run's events into its directory, and passes the event on to the `listener`.

    Every event takes this route. The timings, the provenance and the nodes' log lines are recorded
    and passed on in the same way.
    """

    def __init__(self, folder: Path, listener: Listener) -> None:
        self.timings: dict[str, Timing] = {}
        self._folder, self._listener = folder, listener
        self._said_once: set[fmt.Event] = set()
        self._provenance = read_provenance(folder) or Provenance.here()

    def __call__(self, who: str, status: Status) -> None:
        if isinstance(status, Timing):
            self.timings[f"node {status.node}" if status.node else who] = status
        elif isinstance(status, AgentIdentity):
            self._add_agent(status)
        elif isinstance(status, Logged):
            self._add_line(status)
        elif isinstance(status, Notice):
            if status.event in self._said_once:
                return
            if status.once:
                self._said_once.add(status.event)
            self._append(fmt.EVENTS, msgspec.json.encode(status.event))
        self._listener(who, status)

    def event(self, event: fmt.Event) -> None:
        """Log an event that arose in this process."""
        self(LAUNCHER, Notice(event))

    def keep(self, events: Iterable[fmt.Event]) -> None:
        """Log events that the user was told of before the run had its directory. They are not
        passed on, and neither is any repeat of them."""
        for event in events:
            self._said_once.add(event)
            self._append(fmt.EVENTS, msgspec.json.encode(event))

    def _add_agent(self, status: AgentIdentity) -> None:
        before, self._provenance = self._provenance, self._provenance.including(status.agent)
        if self._provenance != before:
            with suppress(RunError):
                write_whole(self._folder / fmt.PROVENANCE, self._provenance.encoded())

    def _add_line(self, line: Logged) -> None:
        with suppress(ValueError, OverflowError, OSError):  # A line with an absurd time is dropped.
            when = datetime.fromtimestamp(line.time, UTC).isoformat(timespec="milliseconds")
            self._append(fmt.NODE_LOG, f"{when} {printable(line.text)}".encode())

    def _append(self, name: str, line: bytes) -> None:
        # A failed write is ignored here. If the disk is full, the fusion center's own writes fail
        # too, which ends the run with a message.
        with suppress(RunError), closing(Appender(self._folder / name)) as log:
            log.write(line + b"\n")
