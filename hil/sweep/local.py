"""Runs tasks on this machine's cores.

The standard library's pools lose all pending work when one worker crashes, and their workers
outlive a parent that is killed. These do neither.
"""

import os
import queue
import shutil
import subprocess
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress

import msgspec

from hil.launch.process import spawn
from hil.sweep.task import Outcome, Task
from hil.sweep.worker import GRACE

_Mail = queue.SimpleQueue[tuple["_Worker", bytes]]  # no bytes: it has ended


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(
    tasks: list[Task], count: int, interrupted: Callable[[], bool]
) -> Generator[Outcome, None, None]:
    """Outcomes as they come, from `count` processes."""
    waiting, workers = deque(tasks), []
    mail: _Mail = queue.SimpleQueue()
    busy: dict[_Worker, Task] = {}
    idle: list[_Worker] = []
    try:
        while (waiting or busy) and not interrupted():
            while waiting and len(busy) < count:
                if not idle:
                    workers.append(_Worker(mail))
                worker = idle.pop() if idle else workers[-1]
                busy[worker] = waiting.popleft()
                worker.give(busy[worker])
            try:
                worker, line = mail.get(timeout=0.1)
            except queue.Empty:
                continue
            task = busy.pop(worker, None)
            if line:
                idle.append(worker)
                yield msgspec.json.decode(line, type=Outcome)
            else:
                cause = worker.end()
                workers.remove(worker)
                if task:
                    yield Outcome(task.point, task.seed, error=f"its worker {cause}")
                else:
                    idle.remove(worker)
    finally:
        for worker in workers:
            worker.dismiss()
        for worker in workers:
            worker.end()


class _Worker:
    def __init__(self, mail: _Mail) -> None:
        self._scratch = tempfile.mkdtemp(prefix="testbed-sweep-")
        self._process = spawn("hil.sweep.worker", self._scratch)
        threading.Thread(target=self._read, args=(mail,), daemon=True).start()

    def give(self, task: Task) -> None:
        assert self._process.stdin
        with suppress(OSError):  # its end is reported by the reader
            self._process.stdin.write(msgspec.json.encode(task) + b"\n")
            self._process.stdin.flush()

    def dismiss(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()

    def end(self) -> str:
        """See that it is gone, and say how it went."""
        self.dismiss()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(GRACE + 1)
        self._process.kill()
        status = self._process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)
        return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"

    def _read(self, mail: _Mail) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                if line.endswith(b"\n"):
                    mail.put((self, line))
        mail.put((self, b""))
