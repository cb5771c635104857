"""Why a run failed, and what its fusion center had heard of each node by then."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from msgspec import Struct

from hil.runs.output import read_struct, write_struct
from hil.runs.reading.records import Records
from hil.runs.writing.recorder import Recorder
from testbed.errors import RadioError, TestbedError, printable
from testbed.recording.format import Event, EventKind

HEARD = "heard.json"
LAST_SECOND = "last-second"  # the name, without suffix, of a failed run's last samples

RADIO_FAILED = "radio_failed"  # the event code of a failure that a radio or its host caused


class HeardNode(Struct, kw_only=True):
    """One node's state and signal at the end of a failed run, as the fusion center saw them.

    A figure that was never measured is None.
    """

    name: str
    state: Literal["never connected", "not answering", "not heard", "not locked", "locked"]
    level: float | None = None  # dBFS: the level of the node's pilots when they were last tracked
    snr: float | None = None  # dB: the SNR of one of the node's pilots
    offset: float | None = None  # Hz: the node's carrier minus the fusion center's
    reason: str = ""  # the likeliest reason why the node is not locked, with the remedy

    @property
    def figures(self) -> str:
        """The level, the SNR and the offset in words, as far as they are known."""
        parts = []
        if self.level is not None and self.snr is not None:
            parts += [f"pilots at {self.level:.0f} dBFS", f"SNR {self.snr:.1f} dB"]
        if self.offset is not None:
            parts.append(f"offset {self.offset / 1e3:+.2f} kHz")
        return ", ".join(parts)


class Heard(Struct):
    """The contents of heard.json: each node's state and signal at the end of a failed run."""

    air_time: float  # s of samples that the fusion center had received
    nodes: list[HeardNode]

    def save(self, folder: Path) -> None:
        write_struct(folder / HEARD, self)

    def unfinished_start(self) -> str:
        """Say which nodes had not locked when the run was ended before step 0, and why. The text is
        empty if all had locked."""
        lines = [f"node {x.name}: {x.reason}" for x in self.nodes if x.state != "locked"]
        heading = f"the run ended after {self.air_time:.1f} s of air, before every node had locked:"
        return "\n  ".join([heading, *lines]) if lines else ""


def read_heard(folder: Path) -> Heard | None:
    """Read a folder's heard.json. Gives None if the file is absent or damaged."""
    return read_struct(folder / HEARD, Heard)


def log_failure(folder: Path, error: TestbedError) -> None:
    """Add `error` to the events of the run in `folder`, as the reason why that run failed."""
    code = RADIO_FAILED if isinstance(error, RadioError) else "failed"
    event = Event(None, EventKind.FAILED, None, str(error), code, "error")
    # The failure is only logged and not passed on to a listener, because the caller shows the error
    # itself.
    Recorder(folder, lambda who, status: None).event(event)


def failure_among(events: Iterable[Event]) -> Event | None:
    """The event that says why a run failed, or None if the run did not fail."""
    return next((event for event in events if event.kind == EventKind.FAILED), None)


def diagnosis(run: Records) -> str:
    """Give the reason why a run failed, or why its nodes had not all locked when it was stopped.
    The text is empty for any other run.

    Control characters become spaces, because the run's folder may come from anyone.
    """
    text = ""
    if failure := failure_among(run.events()):
        text = failure.text
    elif run.is_empty and (heard := read_heard(run.folder)):
        text = heard.unfinished_start()
    return "\n".join(map(printable, text.splitlines()))
