"""Runs tasks on this machine's cores.

The standard library's pools lose all pending work when one worker crashes, and their workers
outlive a parent that is killed. The launcher's child processes do neither.
"""

import queue
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Generator

import msgspec
from msgspec.structs import replace

from hil.launch.children import Child, Inbox, end_all
from hil.process.interruption import tidying
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notice, Result
from hil.studies.sweep.outcome import Outcome


def run_locally(
    tasks: list[Job], count: int, interrupted: Interrupted, warn: Callable[[str], None]
) -> Generator[Outcome, None, None]:
    """Outcomes as they come, from `count` processes. `warn` hears of user code that hangs."""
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
                warn(message.event.text)
            elif isinstance(message, Result):
                idle.append(worker)
                del busy[worker]
                yield msgspec.convert(message.values, Outcome)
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
