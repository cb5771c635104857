"""Makes one run of a sweep, in the sweep's own process or in a worker process."""

import gc
import shutil
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from hil.launch.fork_server import warm_starts
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notify, Result
from hil.studies.series.attempt import Attempt, distinct_warnings, subject_of
from hil.studies.series.journal import Outcome
from hil.studies.sweep.caveats import channel_levels
from hil.studies.sweep.functions import UserFunction
from hil.studies.sweep.grid import COLUMNS, FACTS, NODE_COLUMNS, OTHERS, SUM_COLUMNS
from hil.studies.sweep.metrics import score
from testbed.experiment import Experiment, loads, override
from testbed.usercode import plugins

# A run's warnings with these codes are dropped, since the sweep gives them once for the whole grid.
_SAID_OF_THE_GRID = ("ignored_key", "unspent_budget")

_worker = ExitStack()


def measure(task: Job, own: Experiment | None, attempt: Attempt) -> Outcome:
    """Make the run that `task` describes, and give its figures and warnings for the sweep's table.

    `own` is the task's experiment if this is the sweep's own process. In a worker it is None, and
    the user's code must already have been unpacked.
    """
    if task.keep:  # Whatever an earlier try left in the run's folder is removed.
        shutil.rmtree(task.keep, ignore_errors=True)
    seed = [f"seed={task.seed}"]
    experiment = override(own, seed) if own else loads(task.experiment, overrides=seed)
    folder = Path(task.keep) if task.keep else attempt.scratch / "run"
    trial, metrics = _functions_of(task)
    if trial:
        # The code for sums is imported only here, so that a tracking sweep does not load it.
        from hil.studies.sweep.trial import run_trial

        by_node = (f"{name}_{node}" for name in NODE_COLUMNS for node in experiment.names)
        taken = {*SUM_COLUMNS, *by_node, *FACTS, *OTHERS, *(metric.title for metric in metrics)}
        run, figures, channels = run_trial(trial, experiment, folder, attempt, taken)
        figures |= {name: run.summary.get(name) for name in SUM_COLUMNS}
        # The column `repeats` counts the frames that were sent again, for all causes together.
        figures["repeats"] = sum(run.summary["repeats"].values())
    else:
        run = attempt.run(experiment, folder, feed=bool(experiment.fc.feed))
        figures = {name: run.summary.get(name) for name in COLUMNS}
        channels = channel_levels(run) if experiment.has_radios else {}
    summary = run.summary
    for name in NODE_COLUMNS:
        figures |= {f"{name}_{node}": power for node, power in (summary.get(name) or {}).items()}
    with plugins.watching(None, attempt.interrupted):
        scores = score(run, metrics)
    warnings = [x for x in distinct_warnings(run.events()) if x.code not in _SAID_OF_THE_GRID]
    # In a sweep of sums only the last warning of each kind is kept, because a bench repeats a
    # warning whenever its cause gets worse.
    if trial:
        warnings = list({subject_of(event): event for event in warnings}.values())
    return Outcome(
        task.point,
        task.seed,
        figures,
        warnings=list(warnings),
        facts={name: summary.get(name) for name in FACTS},
        scores=scores,
        kept=bool(task.keep),
        channels=channels,
    )


def _functions_of(task: Job) -> tuple[UserFunction | None, list[UserFunction]]:
    """Give the task's trial, if it has one, and its metrics."""
    if not task.functions:
        return None, []
    return msgspec.msgpack.decode(
        task.functions, type=tuple[UserFunction | None, list[UserFunction]]
    )


def run_task(task: Job, interrupted: Interrupted = lambda: False) -> Outcome:
    """Make the task's run in a scratch folder on a worker, and give its outcome."""
    with TemporaryDirectory(prefix="testbed-run-", dir=task.folder or None) as scratch:
        attempt = Attempt(task.point, task.seed, Path(scratch), interrupted)
        return attempt.outcome_of(partial(measure, task, None))


def prepare() -> None:
    """Set a worker up to fork its runs' processes from ones that have already done their
    imports.
    """
    _worker.enter_context(warm_starts())


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    """Make one run in a worker process, and report its outcome to the sweep."""
    if job.user_code or job.functions:
        # The garbage is collected before each run, or cloudpickle would reuse the last run's copies
        # of the user's classes.
        gc.collect()
    try:
        outcome = run_task(job, interrupted)
    finally:
        # The worker removes the scratch folder, since the sweep's process may have been killed.
        shutil.rmtree(job.folder, ignore_errors=True)
    notify(Result.of(outcome))
