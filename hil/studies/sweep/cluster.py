"""Runs tasks on a Dask cluster."""

import logging
import queue
import sys
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any

from hil.process.jobs import Job
from hil.studies.sweep.local import run_locally
from hil.studies.sweep.outcome import Outcome
from hil.studies.sweep.task import run_task
from testbed import __version__
from testbed.errors import InputError, RunError

_PATIENCE = 10  # s, for the scheduler to answer


def connect(address: str) -> Any:
    """A `distributed.Client`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'af-testbed[dask]'") from None
    if not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--scheduler {address}: write tcp://host:port")
    # It logs a traceback for each failure that we report in a line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: {error}") from None
    except (OSError, RuntimeError) as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
    if not client.nthreads():
        print(f"{address} has no worker yet; waiting for one", file=sys.stderr)
    return client


def _run_on_worker(task: Job, version: str) -> Outcome:
    """A Dask worker's threads share their modules, so the user's code gets a process of its own."""
    if version != __version__:
        raise RunError(f"a worker has af-testbed {__version__}; install {version} there")
    if not (task.user_code or task.metrics):
        return run_task(task)
    (outcome,) = run_locally([task], 1, lambda: False, logging.getLogger(__name__).warning)
    return outcome


def run_on_cluster(
    tasks: list[Job], client: Any, interrupted: Callable[[], bool]
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. Closing the client cancels what has not begun."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    futures = client.map(_run_on_worker, tasks, version=__version__, pure=False)
    pending = dict(zip(futures, tasks, strict=True))
    for future in pending:
        future.add_done_callback(finished.put)
    while pending and not interrupted():
        future = None
        with suppress(queue.Empty):
            future = finished.get(timeout=0.1)
        if client.status != "running" or (future is not None and future.cancelled()):
            raise RunError("the Dask scheduler was lost; the same command resumes the sweep")
        if future is not None:
            task = pending.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # its workers died, or they lack af-testbed
                outcome = Outcome(task.point, task.seed, error=f"{type(error).__name__}: {error}")
            yield outcome
