"""Puts every warning into a run's event log exactly once, whichever process it comes from."""

from contextlib import closing, suppress
from pathlib import Path

import msgspec

from testbed.errors import RunError
from testbed.recording import format as fmt
from testbed.recording.writer import EventLog


class WarningLog:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen: set[fmt.Event] = set()

    def admit(self, event: fmt.Event) -> bool:
        """Log a warning, unless its sender has. False for a repeat, as from a restarted node."""
        if event.kind != fmt.EventKind.WARNING:
            return True
        if event in self._seen:
            return False
        self._seen.add(event)
        try:
            logged = msgspec.json.encode(event) in (self._folder / fmt.EVENTS).read_bytes()
        except OSError:
            logged = False
        if not logged:
            add_event(self._folder, event)
        return True


def add_event(folder: Path, event: fmt.Event) -> None:
    # A full disk is reported by the fusion center.
    with suppress(RunError), closing(EventLog(folder)) as log:
        log.add(event)
