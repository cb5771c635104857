"""Makes a sweep's runs in parallel, on this machine's cores or on a Dask cluster.

The local workers are the launcher's child processes and not a pool from the standard library. Such
a pool loses all pending work when one worker crashes, and its workers outlive a parent that is
killed.
"""

import logging
import queue
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from hil.launch.handles import Child, Inbox, end_all
from hil.process.interruption import tidying
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notice, Result
from hil.process.terminal import tell
from hil.studies.series.journal import Outcome
from hil.studies.sweep.task import run_task
from testbed import __version__
from testbed.errors import InputError, RunError
from testbed.recording.format import OnEvent

_PATIENCE = 10  # s to wait for the Dask scheduler to answer


def run_locally(
    tasks: list[Job], count: int, interrupted: Interrupted, warn: OnEvent
) -> Generator[Outcome, None, None]:
    """Run the `tasks` in `count` worker processes, and yield each outcome as it arrives.

    `warn` is called when a worker reports that the user's code hangs.
    """
    waiting, told = deque(tasks), set()
    inbox: Inbox = queue.SimpleQueue()
    busy: dict[Child, Job] = {}
    idle: list[Child] = []
    try:
        while (waiting or busy) and not interrupted():
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else Child("hil.studies.sweep.task", "a worker", inbox)
                folder = tempfile.mkdtemp(prefix="testbed-sweep-")
                busy[worker] = replace(waiting.popleft(), folder=folder, more=True)
                worker.tell(busy[worker])
            try:
                worker, message = inbox.get(timeout=0.1)
            except queue.Empty:
                continue
            if isinstance(message, Notice) and message.event.text not in told:
                told.add(message.event.text)
                warn(message.event)
            elif isinstance(message, Result):
                idle.append(worker)
                del busy[worker]
                yield message.read(Outcome)
            elif message is None and worker in busy:
                task = busy.pop(worker)
                worker.dismiss()
                shutil.rmtree(task.folder, ignore_errors=True)
                yield Outcome(task.point, task.seed, error=str(worker.error()))
            elif message is None:
                idle.remove(worker)
                worker.dismiss()
    finally:
        with tidying():
            end_all([*busy, *idle])
            for task in busy.values():
                shutil.rmtree(task.folder, ignore_errors=True)


def connect(address: str) -> Any:
    """Give a `distributed.Client` of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'af-testbed[dask]'") from None
    if not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--scheduler {address}: write tcp://host:port")
    # The Dask client's log is muted, because it would print a traceback for each failure that the
    # sweep already reports in one line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: {error}") from None
    except (OSError, RuntimeError) as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
    if not client.nthreads():
        tell(f"{address} has no worker yet; waiting for one")
    return client


def _run_on_worker(task: Job, version: str) -> Outcome:
    """Make one run on a Dask worker, and give its outcome.

    A run with user code gets a process of its own, because the worker's threads would share the
    user's modules.
    """
    if version != __version__:
        raise RunError(f"a worker has af-testbed {__version__}; install {version} there")
    if not (task.user_code or task.functions):
        return run_task(task)
    log = logging.getLogger(__name__)
    (outcome,) = run_locally([task], 1, lambda: False, lambda event: log.warning(event.message))
    return outcome


def run_on_cluster(
    tasks: list[Job], client: Any, interrupted: Callable[[], bool]
) -> Generator[Outcome, None, None]:
    """Run the `tasks` on a Dask cluster, and yield each outcome as it arrives.

    Closing the client cancels the runs that still wait.
    """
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
            # An error from Dask counts as a failed run. It comes when the workers that took the run
            # died, or lack af-testbed.
            except Exception as error:
                outcome = Outcome(task.point, task.seed, error=f"{type(error).__name__}: {error}")
            yield outcome
