"""Shows the scope's newest snapshot in a window, a file or the terminal."""

import math
import threading
import time
from pathlib import Path
from typing import Self

from hil.lab.remedies import remedies_for
from hil.lab.scope.drawing import Drawing
from hil.lab.scope.drawing_role import MARK, Scene
from hil.lab.scope.printer import Printer
from hil.lab.scope.snapshot import Snapshot, lines
from hil.process.progress import AgentIdentity, Compiling, Interrupted, Notice, Result, Status
from hil.runs.news import in_words
from hil.runs.watch.screen import STALE_AFTER, require_picture_file
from testbed.experiment import Experiment
from testbed.experiment.sharing import sharing_note
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import Event, EventKind

_CAUTION = (
    "The scope transmits. Never join two radios without an attenuator: {input_limit}. "
    "Ctrl-C ends it, and turns every transmitter off."
)
_TICK = 0.05  # s between two checks for an update of the scope to show
_PRINT_IN_A_LOG_EVERY = 1.0  # s between the scope's printouts when the output is no terminal


class View:
    """Shows the scope's updates in a window, a PNG or the terminal. Use it in `with`, and give
    `listen` and `is_over` to the launcher.

    Neither method waits for a display, a disk or a terminal. A thread passes the newest snapshot
    on.
    """

    def __init__(
        self,
        experiment: Experiment,
        printer: Printer,
        interrupted: Interrupted,
        seconds: float | None = None,
        out: Path | None = None,
        plain: bool = False,
        force: bool = False,
        receiver: Capabilities = PLUTO,
    ) -> None:
        """Open the scope's outputs. The view ends `seconds` after the receiver's first samples."""
        require_picture_file(out, force, MARK)
        self.snapshot: Snapshot | None = None  # the scope's newest update
        self._printer, self._interrupted = printer, interrupted
        self._seconds, self._end = math.inf if seconds is None else seconds, math.inf
        self._mark = sharing_note(experiment)
        self._if_simulated = ", ".join(filter(None, ["simulated", self._mark]))
        if experiment.uses_simulator:
            self._mark = self._if_simulated
        # `_printed` is the last update that was printed, and whether it was stale.
        self._printed: tuple[Snapshot | None, bool] = (None, False)
        self._print_due = 0.0
        printer.say(_CAUTION.format(input_limit=remedies_for(receiver.kind).input_limit))
        self._drawing = Drawing(experiment, out, plain, printer)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, name="view", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        """Finish the PNG, and raise the error of any output that has failed."""
        self._closing.set()
        self._thread.join()
        last = Scene(self.snapshot, self._mark, is_last=True) if self.snapshot else None
        error = self._drawing.close(last)
        if failure:
            return
        if error:
            raise error
        if self._printer.output.error and not self._interrupted():
            raise self._printer.output.error

    def listen(self, who: str, status: Status) -> None:
        if isinstance(status, Result):
            self.snapshot = status.read(Snapshot)
            self._end = min(self._end, time.monotonic() + self._seconds)
        elif isinstance(status, AgentIdentity) and (radio := status.agent.radio):
            self._mark = self._if_simulated if radio.simulated else self._mark
        elif isinstance(status, Compiling):
            self._printer.tell("compiling the signal processing")
        elif isinstance(status, Notice) and status.event.kind != EventKind.FAULT:
            self.show(status.event)

    def show(self, event: Event) -> None:
        self._printer.tell(in_words(event))

    def is_over(self) -> bool:
        """Whether the scope is to end. This changes nothing, so any thread may ask."""
        has_lost_output = self._drawing.is_over or self._printer.output.error is not None
        return self._interrupted() or time.monotonic() >= self._end or has_lost_output

    def _keep_showing(self) -> None:
        is_printing = True
        while is_printing or not self._closing.is_set():
            # Printing stops as soon as the scope ends. Otherwise the last lines would be marked
            # stale while the radios power down.
            is_last = self._closing.wait(_TICK) or self.is_over()
            snapshot = self.snapshot
            self._drawing.update(Scene(snapshot, self._mark) if snapshot else None)
            if snapshot and is_printing and not self._drawing.has_window:
                self._print(snapshot, is_last)
            is_printing = is_printing and not is_last

    def _print(self, snapshot: Snapshot, is_last: bool) -> None:
        now = time.monotonic()
        is_stale = now > snapshot.taken + STALE_AFTER
        if self._printed == (snapshot, is_stale):
            return
        is_due = now >= self._print_due or is_stale != self._printed[1]
        # Rows are printed only when the terminal has caught up. Rows that queued behind a blocked
        # terminal would later be taken for current ones.
        if is_last or (is_due and self._printer.output.flush(patience=0)):
            self._printer.rows(lines(snapshot, self._mark, is_stale))
            self._printed = (snapshot, is_stale)
            self._print_due = now if self._printer.is_terminal else now + _PRINT_IN_A_LOG_EVERY
