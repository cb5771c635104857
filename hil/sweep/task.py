"""One run of a sweep, and the worker process that takes one run after another."""

import gc
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from hil.jobs import Job
from hil.progress import Interrupted, Notify, Result
from hil.sweep.gathered import warnings_of
from hil.sweep.outcome import Outcome
from testbed.errors import TestbedError, storable
from testbed.experiment import loads
from testbed.experiment.figures import FIGURES

NODE_COLUMNS = ("mean_power", "measured_power", "tx_power_dbm")
# The summary's other figures, but for the one that depends on how fast the machine is.
COLUMNS = tuple(
    name
    for name in dict.fromkeys(("steps", "air_time", *FIGURES))
    if name not in (*NODE_COLUMNS, "realtime_factor")
)


def run_task(task: Job, interrupted: Interrupted = lambda: False) -> Outcome:
    """Never raises: what goes wrong is the outcome. The user's code must be unpacked already."""
    from hil.experiment import run_experiment

    try:
        with TemporaryDirectory(prefix="testbed-run-", dir=task.folder or None) as folder:
            experiment = loads(task.experiment, overrides=[f"seed={task.seed}"])
            run = run_experiment(
                experiment, Path(folder), plot=False, feed=False, interrupted=interrupted
            )
            summary, warnings = run.summary, warnings_of(run, experiment)
    except TestbedError as error:
        # The outer error adds where the run's folder is, and that is gone.
        cause = error.__cause__ if isinstance(error.__cause__, TestbedError) else error
        return Outcome(task.point, task.seed, error=storable(str(cause)))
    except (Exception, SystemExit) as error:  # one run must not end the sweep
        return Outcome(task.point, task.seed, error=storable(f"{type(error).__name__}: {error}"))
    if not summary["complete"]:
        return Outcome(task.point, task.seed, error="the run ended early")
    figures = {name: summary.get(name) for name in COLUMNS}
    for name in NODE_COLUMNS:
        figures |= {f"{name}_{node}": power for node, power in (summary.get(name) or {}).items()}
    return Outcome(task.point, task.seed, figures, warnings=warnings)


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    if job.user_code:
        gc.collect()  # or cloudpickle would use the last run's classes again
    try:
        outcome = run_task(job, interrupted)
    finally:
        shutil.rmtree(job.folder, ignore_errors=True)  # a sweep that was killed cannot
    notify(Result(msgspec.to_builtins(outcome)))
