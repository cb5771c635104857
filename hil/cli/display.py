"""What a run shows on the terminal: a progress line, its events, and a table at the end."""

import sys
import time
from collections.abc import Sequence

from hil.process.progress import Compiling, Notice, Progress, Status
from hil.process.terminal import tell
from hil.runs.news import in_words
from hil.runs.reading.run import Run
from hil.runs.summary import missed
from hil.runs.views.table import summary_rows
from hil.runs.watch.source import how_to_watch
from testbed.errors import RunError
from testbed.experiment import Experiment
from testbed.experiment.schema import DEFAULT_FEED
from testbed.recording.format import Event, EventKind

_PLAIN_EVERY = 1.0  # s between progress lines that are not on a terminal
_EVENTS_A_SECOND = 5  # Beyond this many events a second, only warnings and _ALWAYS are printed.
# _EACH_TIME ends the message about compiling, if the compiled code cannot be saved.
_EACH_TIME = "as every run must until NUMBA_CACHE_DIR names a folder that can be written"
# These kinds of event are printed however often they occur.
_ALWAYS = (EventKind.FAULT, EventKind.TABLE)
# These kinds of event are only logged, unless they are warnings.
_ROUTINE = (
    EventKind.LOCKED,
    EventKind.NOT_LOCKED,
    EventKind.IGNORED,
    EventKind.JUMP,
    EventKind.FEED,
    EventKind.JOINED,
)


class Display:
    """Prints the progress and the events that a launcher reports, on standard error."""

    def __init__(self, experiment: Experiment) -> None:
        self._nodes, self._security = len(experiment.nodes), experiment.security
        self._terminal = sys.stderr.isatty()
        self._next_line, self._begun = 0.0, False
        self._events: list[float] = []
        self._last: tuple[str | None, str] | None = None

    def __call__(self, who: str, status: Status) -> None:
        now = time.monotonic()
        if isinstance(status, Progress):
            starts = status.steps > 0 and not self._begun
            if now >= self._next_line or starts or status.steps == status.last_step:
                self._begun |= starts
                self._next_line = now + (0.1 if self._terminal else _PLAIN_EVERY)
                tell(self._progress(status), stays=not self._terminal)
        elif isinstance(status, Compiling):
            when = "which only a first run has to wait for" if status.kept else _EACH_TIME
            tell(f"compiling the signal processing, {when}")
        elif isinstance(status, Notice):
            self._event(status.event, now)

    def _event(self, event: Event, now: float) -> None:
        """Print an event, unless it is routine, a repeat, or one of too many in a second."""
        self._events = [t for t in self._events if t > now - 1]
        repeated, self._last = self._last == (event.node, event.text), (event.node, event.text)
        if event.kind == EventKind.FEED and (event.text != DEFAULT_FEED or self._security.keys):
            tell(how_to_watch(event.text, self._security))
        room = len(self._events) < _EVENTS_A_SECOND and not repeated
        if event.is_warning or event.kind in _ALWAYS or (room and event.kind not in _ROUTINE):
            self._events.append(now)
            show(event)

    def close(self) -> None:
        """Clear the progress line from the terminal."""
        tell("", stays=False)

    def _progress(self, status: Progress) -> str:
        parts = [f"locked {status.locked}/{self._nodes}"]
        if status.steps:
            of = f"/{status.last_step}" if status.last_step else ""
            parts.insert(0, f"step {status.steps}{of}")
            if status.coherence is not None:
                parts.append(f"coherence {status.coherence:.3f}")
            if status.mse is not None:
                parts.append(f"MSE {status.mse:.4g}")
            parts.append(f"expected MSE {_number(status.expected_mse)}")
        return "  ".join(parts)


def show(event: Event) -> None:
    """Print an event on standard error."""
    tell(in_words(event))


def conclude(run: Run, what: str, cut_short: bool, notes: Sequence[str] = ()) -> None:
    """Print the summary and `notes`. Raise RunError if `expect` was missed or if `cut_short`."""
    rows = summary_rows(run, run.summary)
    print("\n".join(f"{label:<22}{text}" for label, text in rows), flush=True)
    for text in notes:
        print(text, file=sys.stderr)
    if misses := missed(run.summary, run.experiment):
        raise RunError(f"the {what} missed its `expect` limits:\n  " + "\n  ".join(misses))
    if cut_short:
        of = f" of its {run.experiment.steps}" if run.experiment.steps else ""
        raise RunError(f"the {what} ended after {run.steps}{of} steps, which are in {run.folder}")


def _number(value: float | None, style: str = ".4g") -> str:
    return "-" if value is None else format(value, style)
