"""Runs tasks on radios: one at a time and from this process, in shuffled rounds."""

import random
import shutil
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from hil.process.jobs import Job
from hil.process.progress import Interrupted
from hil.studies.sweep.bench import Bench
from hil.studies.sweep.gathered import kind_of
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.outcome import Outcome
from hil.studies.sweep.overseer import Overseer
from hil.studies.sweep.task import run_task
from hil.studies.sweep.telling import tell
from testbed.errors import RadioError, RunError, explained
from testbed.experiment import Experiment
from testbed.experiment.effects import ignored_keys
from testbed.usercode import plugins

MOST_TRIES = 3
_PAUSE = 1.0  # s before another try


def in_rounds(grid: Grid, tasks: list[Job]) -> list[Job]:
    """Each round has its own order, which follows from the seed and so outlasts a resume."""

    def turn(task: Job) -> tuple[int, float]:
        draw = random.Random(f"{task.seed} {task.point}").random()
        return grid.round_of(task.point, task.seed), draw

    return sorted(tasks, key=turn)


def run_in_turn(
    tasks: list[Job], grid: Grid, bench: Bench, out: Path, interrupted: Interrupted
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. Raises RadioError if a radio stays away."""
    scratch, has_failed = out.absolute() / ".running", False
    shutil.rmtree(scratch, ignore_errors=True)  # A campaign that was killed has left it.
    with explained(RunError, f"cannot write in {out}"):
        scratch.mkdir(exist_ok=True)
    points = (point.experiment for point in grid.points if point.experiment)
    told = {kind_of(str(key)) for experiment in points for key in ignored_keys(experiment)}
    try:
        for task in in_rounds(grid, tasks):
            experiment = grid.points[task.point].experiment
            assert experiment
            where = grid.run_label(task.point, task.seed)
            job, note = replace(task, folder=str(scratch)), partial(_note, told, where)
            for tries in range(1, MOST_TRIES + 1):
                if has_failed:
                    time.sleep(_PAUSE)
                    bench.wait_for(experiment)
                if interrupted():
                    return
                bench.silence_the_rest(experiment)
                outcome = _try(job, experiment, interrupted, note)
                if not (has_failed := bool(outcome.error)):
                    break
                if interrupted():
                    return
                tell(f"try {tries} of {MOST_TRIES} failed ({where}): {outcome.error}")
            yield replace(outcome, tries=tries)
        if tasks:
            with suppress(RadioError):  # The bench says so as it closes.
                bench.wait_for(None)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _note(told: set[str], where: str, text: str) -> None:
    """Show the first warning of each kind at once, while the user may still be at the bench."""
    if kind_of(text) not in told:
        told.add(kind_of(text))
        tell(f"first seen with {where}: {text}")


def _try(
    task: Job, experiment: Experiment, interrupted: Interrupted, note: Callable[[str], None]
) -> Outcome:
    overseer = Overseer(experiment, interrupted, note)
    started = datetime.now(UTC).isoformat(timespec="milliseconds")
    with plugins.watching(note, None):  # The user hears of a metric that hangs.
        outcome = run_task(
            task, overseer.should_stop, experiment, listener=overseer.listen, held=True
        )
    if overseer.fault:
        outcome = Outcome(task.point, task.seed, error=overseer.fault)
    return replace(outcome, started=started)
