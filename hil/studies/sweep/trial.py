"""Makes one run of a sweep of sums: opens a Bench, and calls the user's trial function with it."""

import contextlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hil.runs.reading.run import Run
from hil.studies.series.attempt import Attempt, without_folder
from hil.studies.sums.bench import Bench, Supervision
from hil.studies.sweep.functions import UserFunction, as_cell, shown
from testbed.errors import InputError, RunError, TestbedError, UserCodeError, UserCodeHung
from testbed.experiment import Experiment
from testbed.usercode import plugins
from testbed.usercode.places import definition

# A trial that runs for this many seconds gets a warning that names the line which it has reached.
_PATIENCE = 600.0
_MOST_COLUMNS = 1000


class Tried(NamedTuple):
    """The result of one call of the user's trial: the stored run, the numbers that the trial
    returned, and the channels' levels.
    """

    run: Run
    numbers: dict[str, float | None]  # what the trial returned, by column
    channels: dict[str, float]  # each node's channel power in dB as the trial began, on radios only


def run_trial(
    trial: UserFunction,
    experiment: Experiment,
    folder: Path,
    attempt: Attempt,
    taken: Collection[str],
) -> Tried:
    """Open a bench whose run directory is `folder`, call the user's `trial` with it, and give the
    result.

    `taken` are the names of the table's other columns, which the trial must not use.
    """
    bench: Bench | None = None

    def may_abandon() -> bool:
        # After an interruption, the trial's code may be stopped by force only once its bench has
        # ended, so that the bench can turn its radios off properly.
        return attempt.interrupted() and not (bench and bench.is_running)

    supervision = Supervision(attempt.interrupted, attempt.radios)
    try:
        with plugins.watching(None, may_abandon):
            # The trial is imported before the bench opens, so that no transmitter waits for a slow
            # import.
            function = trial.load(_PATIENCE)
        bench = Bench(experiment, folder, False, attempt.listener, supervision)
        with contextlib.chdir("."), bench:  # The working directory is restored after the trial.
            channels = _levels(bench) if experiment.has_radios else {}
            numbers = _numbers(function(bench), f"{trial.label} ({definition(function)})", taken)
            # An interrupted run counts as failed even if the trial caught the interruption's error
            # and returned normally.
            if attempt.interrupted():
                raise RunError("the run ended early")
    except TestbedError as error:
        raise _reported(error) from None
    return Tried(Run(folder), numbers, channels)


def _levels(bench: Bench) -> dict[str, float]:
    """Give the mean power of each locked node's channel in dB.

    A sweep on radios compares these levels between rounds to detect drift.
    """
    by_node = np.moveaxis(abs(bench.channels()) ** 2, -2, 0)
    powers = zip(bench.nodes, by_node.reshape(len(bench.nodes), -1).mean(axis=1), strict=True)
    return {name: float(10 * np.log10(power)) for name, power in powers if power > 0}


def _reported(error: TestbedError) -> TestbedError:
    """Give the error to record for a failed trial. A fault in the user's code becomes an
    InputError, so that a sweep on radios does not try the run again."""
    error = without_folder(error)
    if not isinstance(error, UserCodeError):
        return error
    inner = error.__context__  # the exception that was raised inside the trial's code, if any
    if isinstance(inner, RunError) and not isinstance(inner, UserCodeHung):
        # An error of the bench that passed through the trial's code stays a RunError, so that the
        # run is tried again.
        cause = without_folder(inner)
        return RunError(str(error)) if cause is inner else cause
    return InputError(str(error))


def _numbers(result: Any, source: str, taken: Collection[str]) -> dict[str, float | None]:
    """Check that a trial returned a dict of numbers with usable names, and give the numbers as
    floats.

    `source` names the trial in error messages.
    """
    if not isinstance(result, Mapping):
        raise UserCodeError(
            f'{source} must return a dict of numbers, such as {{"accuracy": 0.97}} or {{}}, '
            f"and not {shown(result)}"
        )
    if len(result) > _MOST_COLUMNS:
        raise UserCodeError(f"{source} returned {len(result)} numbers, of {_MOST_COLUMNS} at most")
    for name in result:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise UserCodeError(f"{source} must name each number with text, not {shown(name)}")
        if name in taken:
            raise UserCodeError(
                f"{source} returned {name!r}, but the table has another column of that name. "
                "Choose another name"
            )
    return {str(name): as_cell(x, f"{source}, for {name!r},") for name, x in result.items()}
