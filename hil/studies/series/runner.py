"""Makes a series of runs: reserves the radios, retries failed runs, stores the outcomes and shows
progress.
"""

import math
import shutil
import sys
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.radios import Radios
from hil.launch.fork_server import warm_starts
from hil.process.progress import Interrupted
from hil.process.terminal import duration, tell_or_skip
from hil.studies.series.attempt import Attempt, Measure, subject_of
from hil.studies.series.journal import Journal, Outcome
from hil.studies.series.watchdog import Watchdog
from testbed.errors import InputError, RadioError, RunError, UserCodeHung, explained
from testbed.experiment import Experiment
from testbed.recording.format import Event, OnEvent
from testbed.usercode import plugins

MOST_TRIES = 3
_PAUSE = 1.0  # s to wait before a failed run is tried again
_SCRATCH = ".running"  # the subfolder for the files of the run in progress
# The time left is estimated once this share of the work is done, or so many seconds have passed.
# The first few runs include the series' start, which would make an estimate far too long.
_ESTIMATE_FROM_SHARE, _ESTIMATE_FROM_TIME = 0.05, 60.0


class Planned(NamedTuple):
    """A run that is still to be made."""

    point: int
    seed: int
    experiment: Experiment
    label: str  # the run's name in messages
    cost: float = 1.0  # the run's expected duration, in any unit that all runs share
    note: str = ""  # extra words for the progress line, such as "round 2 of 5"


def radios_of(experiments: Iterable[Experiment]) -> Radios:
    """Give one `Radios` for all the radios that these experiments use.

    The caller should enter it in a `with` at once, so that `testbed off` can stop the series from
    the start.
    """
    return Radios.of_series(x for each in experiments for x in backend_for(each).radios())


class Series(ExitStack):
    """Makes the `runs` of a series that its journal still lacks, out of `total` runs. Use it in a
    `with`.

    The method `record` stores the outcomes, which come from the method `in_turn` or from workers
    that make runs in parallel.
    """

    def __init__(
        self,
        radios: Radios,
        journal: Journal,
        runs: Sequence[Planned],
        total: int,
        interrupted: Interrupted,
        on_event: OnEvent,
    ) -> None:
        super().__init__()
        self._journal, self._runs, self._total = journal, runs, total
        self._radios, self._on_event = radios, on_event
        self._interrupted = radios.or_stopped(interrupted)
        self._patience = max((run.experiment.fc.connect_timeout for run in runs), default=0.0)
        self._has_failed = False  # whether the last try failed
        # `_told` holds the (code, node) of each warning that has been shown, so that none is
        # repeated.
        self._told: set[tuple[str, str | None]] = set()
        if journal.damaged and runs:
            tell_or_skip(
                f"{journal.damaged} stored results are damaged or edited, and do not count"
            )

    def hold_radios(self) -> None:
        """Reserve every radio of every run, and turn them all off when the series ends.

        On `virtual` there is nothing to reserve, as each run starts its own virtual radios.
        """
        if not self._runs:
            return
        radios = self._radios
        self.callback(radios.release)
        radios.wait_to_reserve(self._patience, self._interrupted)
        # The radios are turned off at the end only if they were reserved. If Ctrl-C ended the wait
        # for them, someone else may still be using them.
        if radios.is_reserved:
            self.callback(self._turn_off)
            self._journal.note_places({x.point: x.experiment for x in self._runs}.values())

    def in_turn(self, measure: Measure) -> Generator[Outcome, None, None]:
        """Make the runs one after another from this process, and yield their outcomes. Call
        `hold_radios` first.

        Raises RadioError if a radio stays unreachable, and EmergencyStop after `testbed off`.
        """
        if not self._runs:
            return
        with warm_starts():
            for run in self._runs:
                if not (outcome := self._with_retries(run, measure)):
                    break
                yield outcome
        # Before the series ends, it waits for any unplugged radio so as to turn that radio off,
        # because a radio comes back with its carrier on. A radio that does not come back is named
        # in a warning.
        with suppress(RadioError):
            self._radios.wait_for(self._radios.drivers, self._patience, self._interrupted)
        self._radios.require_not_stopped()

    @property
    def left_on(self) -> list[Event]:
        """Once the series has ended, a warning for each radio that may still be on."""
        return self._radios.left_on

    def record(
        self, outcomes: Iterable[Outcome], then: Callable[[Outcome], None] = lambda outcome: None
    ) -> None:
        """Store each outcome in the journal, pass it to the callback `then`, and show the
        progress.
        """
        tally = _Tally(self._runs, self._total)
        try:
            for outcome in outcomes:
                self._journal.add(outcome)
                then(outcome)
                tally.add(outcome)
        finally:
            tell_or_skip("", stays=False)

    def _with_retries(self, run: Planned, measure: Measure) -> Outcome | None:
        """Make a run, and on radios retry it if it fails.

        Give the last try's outcome, or None if the series was interrupted.
        """
        radios, used = self._radios, backend_for(run.experiment).radios()
        # Only runs on radios are retried, since a simulation would fail in the same way again.
        most = MOST_TRIES if run.experiment.has_radios else 1
        for tries in range(1, most + 1):
            if self._has_failed and run.experiment.has_radios:
                time.sleep(_PAUSE)
                radios.wait_for(used, self._patience, self._interrupted)
            if self._interrupted():
                return None
            # The series' other radios are silenced, so that they do not disturb this run. If one of
            # them is unreachable, only a run that needs it waits for it.
            radios.silence(radios.others_than(used))
            outcome = replace(self._try(run, measure), tries=tries)
            self._has_failed = bool(outcome.error)
            if outcome.error and self._interrupted():
                return None
            if not outcome.error or outcome.error_class == InputError.__name__:
                break  # A run that failed on bad input is not tried again.
            if most > 1:
                tell_or_skip(f"try {tries} of {most} failed ({run.label}): {outcome.error}")
        return outcome

    def _try(self, run: Planned, measure: Measure) -> Outcome:
        """Try a run once, in a scratch folder and under a watchdog."""
        note, scratch = partial(self._note, run), self._journal.folder.absolute() / _SCRATCH
        # The scratch folder is removed first, because a series that was killed leaves one behind.
        shutil.rmtree(scratch, ignore_errors=True)
        with explained(RunError, f"cannot write in {self._journal.folder}"):
            scratch.mkdir(exist_ok=True)
        watchdog = Watchdog(run.experiment, self._interrupted, note)
        attempt = Attempt(
            run.point, run.seed, scratch, watchdog.should_stop, watchdog.listen, self._radios
        )
        started = datetime.now(UTC).isoformat(timespec="milliseconds")
        try:
            # A warning about a user's metric that hangs is passed to `note`, which shows it at once
            # for a run on radios.
            with plugins.watching(note, None):
                outcome = attempt.outcome_of(measure)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        if watchdog.fault:
            # If the user's code hung and had to be stopped, the error that names the line at which
            # it hung is added to the watchdog's message.
            adds_line = (
                outcome.error_class == UserCodeHung.__name__ and ", line " not in watchdog.fault
            )
            text = f"{watchdog.fault}: {outcome.error}" if adds_line else watchdog.fault
            outcome = attempt.failed(RunError(text))
        return replace(outcome, started=started)

    def _note(self, run: Planned, event: Event) -> None:
        """Print a warning from a run on radios at once, since the user may still be at the bench to
        act on it.

        Later warnings with the same code and node are not printed.
        """
        is_news = event.code != "ignored_key" and subject_of(event) not in self._told
        if is_news and run.experiment.has_radios:
            self._told.add(subject_of(event))
            tell_or_skip(f"first seen with {run.label}: {event.message}")

    def _turn_off(self) -> None:
        for event in self._radios.turn_off():
            self._on_event(event)
        for text in [] if self._radios.left_on else self._radios.closing_notes():
            tell_or_skip(text)


class _Tally:
    """Counts a series' runs as they end, and prints the progress and an estimate of the time
    left.
    """

    def __init__(self, runs: Sequence[Planned], total: int) -> None:
        self._left, self._total, self._failed = {(x.point, x.seed): x for x in runs}, total, 0
        self._cost_done, self._cost = 0.0, sum(run.cost for run in runs)
        self._began, self._shown = time.monotonic(), -math.inf
        tell_or_skip(f"{total - len(runs)}/{total} runs", stays=False)

    def add(self, outcome: Outcome) -> None:
        run, now = self._left.pop((outcome.point, outcome.seed)), time.monotonic()
        self._cost_done += run.cost
        self._failed += bool(outcome.error)
        if sys.stderr.isatty() or now > self._shown + 1 or not self._left:
            parts = [f"{self._total - len(self._left)}/{self._total} runs", run.note]
            if self._failed:
                parts.append(f"{self._failed} failed")
            share, elapsed = self._cost_done / self._cost, now - self._began
            if self._left and (share > _ESTIMATE_FROM_SHARE or elapsed > _ESTIMATE_FROM_TIME):
                seconds = elapsed * (1 / share - 1)
                parts.append(f"about {duration(seconds)} left")
            tell_or_skip(", ".join(filter(None, parts)), stays=False)
            self._shown = now
