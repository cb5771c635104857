"""Makes a series of runs: holds the radios, tries again, keeps the journal, and shows progress."""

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
_PAUSE = 1.0  # s before another try
_SCRATCH = ".running"  # the subfolder that holds the run that is under way


class Planned(NamedTuple):
    """A run that is still to be made."""

    point: int
    seed: int
    experiment: Experiment
    label: str  # the run's name in messages
    cost: float = 1.0  # the run's expected duration, in any unit that all runs share
    note: str = ""  # extra words for the progress line, such as "round 2 of 5"


def radios_of(experiments: Iterable[Experiment]) -> Radios:
    """Give the radios of all these experiments. Enter the result's `with` at once, so that `testbed
    off` can stop the series from the start."""
    return Radios.of_series(x for each in experiments for x in backend_for(each).radios())


class Series(ExitStack):
    """Makes the `runs` that a journal lacks, out of `total` runs. Use it in a `with`.

    Give `record` the outcomes of `in_turn`, or those of workers that make runs side by side.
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
        # The (code, node) of each warning that has been shown.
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
        # If Ctrl-C ended the wait, a colleague may still be using the radios, so they are not
        # turned off.
        if radios.is_reserved:
            self.callback(self._turn_off)
            self._journal.note_places({x.point: x.experiment for x in self._runs}.values())

    def in_turn(self, measure: Measure) -> Generator[Outcome, None, None]:
        """Make one run after another from this process, once `hold_radios` has been called.

        Raises RadioError if a radio stays away, and EmergencyStop after `testbed off`.
        """
        if not self._runs:
            return
        with warm_starts():
            for run in self._runs:
                if not (outcome := self._with_retries(run, measure)):
                    break
                yield outcome
        # Wait for any radio that is unplugged now, because it would come back with its carrier on.
        # A radio that stays away is named in a warning when the series ends.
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
        """Put each outcome in the journal, give it to `then`, and show how far the series is."""
        tally = _Tally(self._runs, self._total)
        try:
            for outcome in outcomes:
                self._journal.add(outcome)
                then(outcome)
                tally.add(outcome)
        finally:
            tell_or_skip("", stays=False)

    def _with_retries(self, run: Planned, measure: Measure) -> Outcome | None:
        """Give the outcome of a run's last try, or None if the series was interrupted."""
        radios, used = self._radios, backend_for(run.experiment).radios()
        # Only runs on radios are retried, since a simulation would fail in the same way again.
        most = MOST_TRIES if run.experiment.has_radios else 1
        for tries in range(1, most + 1):
            if self._has_failed and run.experiment.has_radios:
                time.sleep(_PAUSE)
                radios.wait_for(used, self._patience, self._interrupted)
            if self._interrupted():
                return None
            # A radio that this run does not use must not be heard in it. If such a radio is away,
            # the run that needs it will wait for it.
            radios.silence(radios.others_than(used))
            outcome = replace(self._try(run, measure), tries=tries)
            self._has_failed = bool(outcome.error)
            if outcome.error and self._interrupted():
                return None
            if not outcome.error or outcome.error_class == InputError.__name__:
                break  # Another try would not mend bad input.
            if most > 1:
                tell_or_skip(f"try {tries} of {most} failed ({run.label}): {outcome.error}")
        return outcome

    def _try(self, run: Planned, measure: Measure) -> Outcome:
        """Try a run once, in a scratch folder and under a watchdog."""
        note, scratch = partial(self._note, run), self._journal.folder.absolute() / _SCRATCH
        # A series that was killed leaves its scratch folder behind.
        shutil.rmtree(scratch, ignore_errors=True)
        with explained(RunError, f"cannot write in {self._journal.folder}"):
            scratch.mkdir(exist_ok=True)
        watchdog = Watchdog(run.experiment, self._interrupted, note)
        attempt = Attempt(
            run.point, run.seed, scratch, watchdog.should_stop, watchdog.listen, self._radios
        )
        started = datetime.now(UTC).isoformat(timespec="milliseconds")
        try:
            # Warnings about a metric that hangs are shown to the user at once.
            with plugins.watching(note, None):
                outcome = attempt.outcome_of(measure)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        if watchdog.fault:
            # If the user's code hung and had to be stopped, its error names the line at which it
            # hung. That is added to the watchdog's message.
            adds_line = (
                outcome.error_class == UserCodeHung.__name__ and ", line " not in watchdog.fault
            )
            text = f"{watchdog.fault}: {outcome.error}" if adds_line else watchdog.fault
            outcome = attempt.failed(RunError(text))
        return replace(outcome, started=started)

    def _note(self, run: Planned, event: Event) -> None:
        """Print a warning from a run on radios at once, if it is the first with its code and node.
        The user may still be at the bench to act on it."""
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
    """Counts the runs as they end, and tells the time that is left."""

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
            if self._left:
                seconds = (now - self._began) * (self._cost / self._cost_done - 1)
                parts.append(f"about {duration(seconds)} left")
            tell_or_skip(", ".join(filter(None, parts)), stays=False)
            self._shown = now
