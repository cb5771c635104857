"""One run of a sweep with a trial: a bench of sums is opened, and the user's function uses it."""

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

_PATIENCE = 600.0  # s after which a warning says at which line a trial is
_MOST_COLUMNS = 1000


class Tried(NamedTuple):
    """What one call of a trial came to."""

    run: Run
    numbers: dict[str, float | None]  # what the trial returned, by column
    channels: dict[str, float]  # on radios, each node's channel in dB as the trial began


def run_trial(
    trial: UserFunction,
    experiment: Experiment,
    folder: Path,
    attempt: Attempt,
    taken: Collection[str],
) -> Tried:
    """Open a bench whose run directory is `folder`, and call the trial on it.

    `taken` are the names of the table's other columns.
    """
    bench: Bench | None = None

    def may_abandon() -> bool:
        # The trial may be stopped by force only once its bench has ended. An interrupted bench ends
        # by itself, and must be left to turn its radios off properly.
        return attempt.interrupted() and not (bench and bench.is_running)

    supervision = Supervision(attempt.interrupted, attempt.radios)
    try:
        with plugins.watching(None, may_abandon):
            # The trial is imported before the bench opens, so that no transmitter waits for a slow
            # import.
            function = trial.load(_PATIENCE)
        bench = Bench(experiment, folder, False, attempt.listener, supervision)
        with contextlib.chdir("."), bench:  # The trial may change the working directory.
            channels = _levels(bench) if experiment.has_radios else {}
            numbers = _numbers(function(bench), f"{trial.label} ({definition(function)})", taken)
            # The trial may have caught the error that the interruption raised, and returned
            # normally.
            if attempt.interrupted():
                raise RunError("the run ended early")
    except TestbedError as error:
        raise _reported(error) from None
    return Tried(Run(folder), numbers, channels)


def _levels(bench: Bench) -> dict[str, float]:
    """Give the mean square of each locked node's channel in dB, by which a campaign sees drift."""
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
        # The bench has failed, and not the trial, so another try may succeed.
        cause = without_folder(inner)
        return RunError(str(error)) if cause is inner else cause
    return InputError(str(error))


def _numbers(result: Any, source: str, taken: Collection[str]) -> dict[str, float | None]:
    """Check what a trial has returned. `source` names the trial and its line."""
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
