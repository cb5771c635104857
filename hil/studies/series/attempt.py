"""One attempt at one run of a series. Whatever goes wrong, the result is an `Outcome`."""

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
    """One attempt at a run of a series: which run it is, its scratch folder, and the callbacks that
    supervise it.
    """

    point: int
    seed: int
    scratch: Path  # an empty folder for the run's files, which is removed afterwards
    interrupted: Interrupted
    listener: Listener = lambda who, status: None
    radios: Radios | None = None  # the radios that the series has reserved, if any

    def run(self, experiment: Experiment, folder: Path, feed: bool) -> Run:
        """Run `experiment` in `folder`, and give the Run. A run that ends early raises an error."""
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
            raise without_folder(error) from None
        if not run.summary["complete"]:
            raise RunError("the run ended early")
        return run

    def outcome_of(self, measure: "Measure") -> Outcome:
        """Call `measure` on this attempt and give its Outcome, or a failed Outcome if it raises."""
        try:
            return measure(self)
        except TestbedError as error:
            return self.failed(error)
        # Any other error also just fails this run, so that the series goes on.
        except (Exception, SystemExit) as error:
            return self.failed(RunError(f"{type(error).__name__}: {error}"))

    def failed(self, error: TestbedError) -> Outcome:
        """The Outcome that records this attempt as failed with `error`."""
        failure = Failure.of(error)
        return Outcome(self.point, self.seed, error=failure.message, error_class=failure.kind)


# A `Measure` is a function that makes the run of an Attempt, and gives the run's figures as an
# Outcome.
Measure = Callable[[Attempt], Outcome]


def without_folder(error: TestbedError) -> TestbedError:
    """Give a failed run's error without the last line of its message, which points to a scratch
    folder that will be removed.
    """
    return error.__cause__ if isinstance(error.__cause__, TestbedError) else error


def subject_of(event: Event) -> tuple[str, str | None]:
    """Give the key by which repeats of a warning are recognised: the warning's code (or its text,
    if it has no code) and its node.
    """
    return event.code or event.text, event.node


def distinct_warnings(events: Iterable[Event]) -> list[Event]:
    """Give a run's warnings without repeats.

    Of the timed warnings with the same code and node, only the last is kept.
    """
    groups: dict[tuple[str, str | None], list[Event]] = {}
    for event in events:
        if event.is_warning:
            groups.setdefault(subject_of(event), []).append(event)
    # All the warnings that have no time are kept, because they are about the whole run and several
    # different ones may share a code.
    kept = ([x for x in group if x.time is None] or group[-1:] for group in groups.values())
    return list(dict.fromkeys(event for group in kept for event in group))
