"""Shows the scope's newest sight in a window, a file or the terminal."""

import math
import shutil
import sys
import time

from hil.lab.scope.sight import Sight, lines
from hil.process.progress import Compiling, Interrupted, Notice, Result, Seated, Status
from hil.process.terminal import tell
from hil.runs.news import in_words
from hil.runs.watch.screen import Screen, say
from testbed.experiment import Experiment
from testbed.recording.format import Event, EventKind

MARK = "af-testbed scope"
_SHOW_EVERY = 0.3  # s after the last drawing, which takes about as long
_SHOW_IN_A_LOG_EVERY = 1.0  # s
_STALE = 3.0  # s
_STALE_NOTE = "STALE: no samples are coming"


class View:
    """Give `listen` and `is_over` to the launcher, whose loop then keeps the view up to date."""

    def __init__(
        self,
        experiment: Experiment,
        screen: Screen,
        seconds: float | None,
        interrupted: Interrupted,
    ) -> None:
        """The `seconds` count from the receiver's first samples."""
        self._screen, self._interrupted = screen, interrupted
        self._seconds = math.inf if seconds is None else seconds
        self._mark = "simulated" if experiment.uses_simulator else ""
        self._picture = None
        if screen.figure:
            from hil.lab.scope.picture import Picture  # matplotlib is slow to import

            self._picture = Picture(screen.figure, experiment.air)
        self._sight: Sight | None = None
        self._shown: tuple[float, bool] | None = None  # the sight's time, and whether it was stale
        self._heard, self._end, self._due, self._over = 0.0, math.inf, 0.0, False
        self._in_place, self._rows = sys.stdout.isatty(), 0  # the rows that are to be replaced
        self._told: set[str] = set()

    def listen(self, who: str, status: Status) -> None:
        if isinstance(status, Result):
            self._sight, self._heard = status.read(Sight), time.monotonic()
            self._end = min(self._end, self._heard + self._seconds)
        elif isinstance(status, Seated) and (radio := status.agent.radio):
            self._mark = "simulated" if radio.simulated else self._mark
        elif isinstance(status, Compiling):
            self._tell("compiling the signal processing")
        elif isinstance(status, Notice) and status.event.kind != EventKind.FAULT:
            self.show(status.event)

    def show(self, event: Event) -> None:
        self._tell(in_words(event))

    def is_over(self) -> bool:
        if self._over:
            return True
        self._screen.attend()
        now = time.monotonic()
        self._over = self._interrupted() or self._screen.closed or now >= self._end
        if self._sight and not self._screen.closed and (self._over or now >= self._due):
            self._draw(self._sight, stale=now > self._heard + _STALE)
        return self._over

    def _draw(self, sight: Sight, stale: bool) -> None:
        if self._shown == (sight.time, stale):
            return
        self._shown = (sight.time, stale)
        note = ", ".join(filter(None, [self._mark, _STALE_NOTE if stale else ""]))
        if self._picture:
            self._picture.draw(sight, note)
            self._screen.show()
        if not self._screen.has_window:
            self._print(lines(sight, note))
        is_live = self._in_place or self._screen.has_window
        self._due = time.monotonic() + (_SHOW_EVERY if is_live else _SHOW_IN_A_LOG_EVERY)

    def _print(self, rows: list[str]) -> None:
        """On a terminal that has room for them, the rows replace the last ones."""
        size, back = shutil.get_terminal_size(), ""
        if self._in_place and len(rows) < size.lines:
            rows = [row[: size.columns - 1] for row in rows]
            back = f"\x1b[{self._rows}F\x1b[J" if self._rows else ""
            self._rows = len(rows)
        say(back + "\n".join(rows))

    def _tell(self, line: str) -> None:
        if line not in self._told:
            self._told.add(line)
            self._rows = 0
            tell(line)
