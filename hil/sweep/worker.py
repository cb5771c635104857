"""A sweep's worker process, which takes one run after another."""

import gc
import shutil

import msgspec

from hil.jobs import Job
from hil.progress import Interrupted, Notify, Result
from hil.sweep.task import run_task


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    if job.user_code:
        gc.collect()  # or cloudpickle would use the last run's classes again
    try:
        outcome = run_task(job, interrupted)
    finally:
        shutil.rmtree(job.folder, ignore_errors=True)  # a sweep that was killed cannot
    notify(Result(msgspec.to_builtins(outcome)))
