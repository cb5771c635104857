"""One try at one run of a series, which ends in an `Outcome` whatever goes wrong."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from hil.backends.radios import Radios
from hil.process.jobs import Failure
from hil.process.progress import Interrupted, Listener
from hil.runs.reading.run import Run
from hil.studies.series.journal import Outcome
from testbed.errors import RunError, TestbedError
from testbed.experiment import Experiment
from testbed.recording.format import Event


@dataclass
class Attempt:
    point: int
    seed: int
    scratch: Path  # an empty folder, which is removed afterwards
    interrupted: Interrupted
    listener: Listener = lambda who, status: None
    radios: Radios | None = None  # if the series has reserved them

    def run(self, experiment: Experiment, folder: Path, feed: bool) -> Run:
        """Make the run in `folder`. Raises an error unless the run had all of its steps."""
        from hil.launch.run import run_experiment

        try:
            run = run_experiment(
                experiment,
                folder,
                plot=False,
                feed=feed,
                listener=self.listener,
                interrupted=self.interrupted,
                held=self.radios,
            )
        except TestbedError as error:
            # The error's last line names the run's folder, which is about to be removed.
            cause = error.__cause__
            raise cause if isinstance(cause, TestbedError) else error from None
        if not run.summary["complete"]:
            raise RunError("the run ended early")
        return run

    def outcome_of(self, measure: "Measure") -> Outcome:
        try:
            return measure(self)
        except TestbedError as error:
            return self.failed(error)
        except (Exception, SystemExit) as error:  # One run must not end the series.
            return self.failed(RunError(f"{type(error).__name__}: {error}"))

    def failed(self, error: TestbedError) -> Outcome:
        failure = Failure.of(error)
        return Outcome(self.point, self.seed, error=failure.message, error_class=failure.kind)


Measure = Callable[[Attempt], Outcome]  # makes the run, and reduces it to its figures


def subject_of(event: Event) -> tuple[str, str | None]:
    """Warnings are about one thing if this is equal. Without a code, only the text can tell."""
    return event.code or event.text, event.node


def last_words(events: Iterable[Event]) -> list[Event]:
    """A run's warnings, with only the last on each subject of those that it gave as it went on."""
    groups: dict[tuple[str, str | None], list[Event]] = {}
    for event in events:
        if event.is_warning:
            groups.setdefault(subject_of(event), []).append(event)
    # A warning with no time is about the whole run, and several of them may share one code.
    kept = ([x for x in group if x.time is None] or group[-1:] for group in groups.values())
    return list(dict.fromkeys(event for group in kept for event in group))
