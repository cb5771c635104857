"""One run of a sweep, and the worker process that takes one run after another."""

import gc
import shutil
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from hil.launch.fork_server import warm_starts
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notify, Result
from hil.runs.reading.run import Run
from hil.studies.sweep.drift import channel_levels
from hil.studies.sweep.gathered import warnings_of
from hil.studies.sweep.grid import COLUMNS, FACTS, NODE_COLUMNS
from hil.studies.sweep.metrics import Metric, score
from hil.studies.sweep.outcome import Outcome
from testbed.errors import TestbedError, storable
from testbed.experiment import Experiment, loads, override
from testbed.usercode import plugins

_WORKER = ExitStack()


def run_task(
    task: Job,
    interrupted: Interrupted = lambda: False,
    own: Experiment | None = None,
    **options: Any,
) -> Outcome:
    """Never raises: what goes wrong is the outcome.

    The sweep's own process gives the task's experiment as `own`. In any other, the user's code
    must be unpacked already. `options` are those of `run_experiment`.
    """
    from hil.launch.run import run_experiment, without_folder

    try:
        with ExitStack() as stack:
            if task.keep:  # An earlier try may have left its run there.
                shutil.rmtree(task.keep, ignore_errors=True)
            folder = task.keep or stack.enter_context(
                TemporaryDirectory(prefix="testbed-run-", dir=task.folder or None)
            )
            seed = [f"seed={task.seed}"]
            experiment = override(own, seed) if own else loads(task.experiment, overrides=seed)
            options |= {"plot": False, "feed": bool(experiment.fc.feed), "interrupted": interrupted}
            run = run_experiment(experiment, Path(folder), **options)
            if run.summary["complete"]:
                with plugins.watching(None, interrupted):
                    return _outcome(task, run, experiment)
            text = "the run ended early"
    except TestbedError as error:
        text = str(without_folder(error))
    except (Exception, SystemExit) as error:  # one run must not end the sweep
        text = f"{type(error).__name__}: {error}"
    return Outcome(task.point, task.seed, error=storable(text))


def _outcome(task: Job, run: Run, experiment: Experiment) -> Outcome:
    summary = run.summary
    figures = {name: summary.get(name) for name in COLUMNS}
    for name in NODE_COLUMNS:
        figures |= {f"{name}_{node}": power for node, power in (summary.get(name) or {}).items()}
    metrics = msgspec.msgpack.decode(task.metrics, type=list[Metric]) if task.metrics else []
    return Outcome(
        task.point,
        task.seed,
        figures,
        warnings=warnings_of(run, experiment),
        facts={name: summary.get(name) for name in FACTS},
        scores=score(run, metrics),
        kept=bool(task.keep),
        channels=channel_levels(run) if experiment.has_radios else {},
    )


def prepare() -> None:
    """A worker makes one run after another for as long as it lives."""
    _WORKER.enter_context(warm_starts())


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    if job.user_code or job.metrics:
        gc.collect()  # or cloudpickle would use the last run's classes again
    try:
        outcome = run_task(job, interrupted)
    finally:
        shutil.rmtree(job.folder, ignore_errors=True)  # a sweep that was killed cannot
    notify(Result(msgspec.to_builtins(outcome)))
