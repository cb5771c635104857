"""Listens to all of a run's processes, for what its directory must keep of their messages."""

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
    """The one route of a run's events: it logs each, and passes it on to the `listener`.

    It also keeps the timings, the provenance and the nodes' logs, and passes those statuses on.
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

    def _add_agent(self, status: AgentIdentity) -> None:
        before, self._provenance = self._provenance, self._provenance.including(status.agent)
        if self._provenance != before:
            with suppress(RunError):
                write_whole(self._folder / fmt.PROVENANCE, self._provenance.encoded())

    def _add_line(self, line: Logged) -> None:
        with suppress(ValueError, OverflowError, OSError):  # A host may have sent any time.
            when = datetime.fromtimestamp(line.time, UTC).isoformat(timespec="milliseconds")
            self._append(fmt.NODE_LOG, f"{when} {printable(line.text)}".encode())

    def _append(self, name: str, line: bytes) -> None:
        # A full disk is ignored here. It ends the run when the fusion center meets it, and is
        # reported then.
        with suppress(RunError), closing(Appender(self._folder / name)) as log:
            log.write(line + b"\n")
