"""What a replay copies from the original run: the truth, and events that samples do not show."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from hil.runs.reading.run import Run
from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.model import Series
from testbed.recording import format as fmt
from testbed.recording.writer import writing

# A replay copies these kinds of event from the original run, since they come from the simulator,
# the link and the nodes. The receiver makes its own events afresh.
_OUTSIDE = (
    fmt.EventKind.FAULT,
    fmt.EventKind.JOINED,
    fmt.EventKind.LOST,
    fmt.EventKind.REFUSED,
    fmt.EventKind.UNDERFLOW,
    fmt.EventKind.RADIO,
    fmt.EventKind.SOURCE,
    fmt.EventKind.RECOVERED,
    fmt.EventKind.LEFT_OUT,
    fmt.EventKind.TAKEN_BACK,
)


def original_of(meta: Path, experiment: Experiment) -> Run | None:
    """Give the run that a capture came from, or None if the capture has left that run's
    directory."""
    with suppress(InputError):
        run = Run(meta.parent)
        if meta.stem == fmt.CAPTURE and (run.header.kind, run.names) == ("air", experiment.names):
            return run
    return None


class LoggedTruth:
    """Gives the true theta of each step from a run's log, in the model's units.

    Steps after the log's end come from the series `beyond`, or are NaN without one.
    """

    def __init__(self, run: Run, experiment: Experiment, beyond: Series | None) -> None:
        self._run, self._process, self._beyond = run, experiment.process, beyond

    def take(self, first: int, count: int) -> Complex:
        values = np.full(count, np.nan, complex)
        logged = max(0, min(count, self._run.steps - first))
        if logged:
            theta = self._run.step_records(first, logged)["theta"]
            values[:logged] = (theta - self._process.mean) / self._process.scale
        if logged < count and self._beyond:
            values[logged:] = self._beyond.take(first + logged, count - logged)
        return values


class LoggedReadings:
    """The nodes' readings [steps, nodes], from a run's log."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def take(self, first: int, count: int) -> Complex:
        return self._run.reading_records(first, count)["readings"]


def infeasible_flags(run: Run) -> Iterator[bool]:
    """Yield, for each frame that has steps, whether the policy's target was out of reach."""
    with suppress(InputError):  # A damaged log must not stop the replay of an intact capture.
        for spans in run.span_chunks():
            yield from spans["infeasible"].tolist()


def outside_events(run: Run) -> Iterator[fmt.Event]:
    """Yield the run's events that a replay cannot reproduce from the samples."""
    return (event for event in run.events() if event.kind in _OUTSIDE)


def copy_truth(run: Run, folder: Path) -> None:
    """Copy the true channels and the ideal MSE from the original run into the replay's `folder`,
    since a replay changes neither."""
    replay = Run(folder)
    with writing(folder):
        for name in (fmt.TRUTH, fmt.IDEAL, fmt.EMULATION):
            if (run.folder / name).is_file():
                shutil.copyfile(run.folder / name, folder / name)
        if replay.steps != run.steps and (folder / fmt.IDEAL).exists():
            # If a replay has another length than its run, the copied ideal MSE is cut off before
            # their last common span of steps, because that span may differ in length.
            spans = max(0, min(replay.span_count, run.span_count) - 1)
            with (folder / fmt.IDEAL).open("r+b") as file:
                file.truncate(min(file.seek(0, 2), spans * fmt.IDEAL_SPAN.itemsize))
