"""The main program of every child. It ends when its lifeline, the standard input, closes."""

import gc
import importlib
import os
import queue
import signal
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import BinaryIO

from hil.launch import fork_server
from hil.process import jobs
from hil.process.jobs import Failure, Impair, Job, PipeMessage
from hil.process.progress import Notice
from hil.process.resources import fill_closed_streams, refusal
from testbed.errors import TestbedError
from testbed.usercode import plugins

_LAST_RESORT = 4.5  # s after the order to end


class Pipes:
    def __init__(self) -> None:
        self.stop = threading.Event()
        self.jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self.impairment = Impair(0, 0.0)
        # Whatever a user's sensor or policy prints must not get into our pipe.
        self._out: BinaryIO = os.fdopen(os.dup(1), "wb", buffering=0)
        os.dup2(2, 1)
        self._lock = threading.Lock()

    def listen(self) -> None:
        threading.Thread(
            target=self._listen, args=(os.fdopen(os.dup(0), "rb"),), daemon=True
        ).start()

    def send(self, message: PipeMessage) -> None:
        with self._lock, suppress(OSError):
            self._out.write(jobs.encode(message))

    def _listen(self, lifeline: BinaryIO) -> None:
        for line in lifeline:
            if not line.endswith(b"\n"):  # the parent was killed in mid-line
                break
            message = jobs.decode(line)
            if isinstance(message, Job):
                self.jobs.put(message)
            elif isinstance(message, Impair):
                self.impairment = message
        self.stop.set()
        self.jobs.put(None)
        time.sleep(_LAST_RESORT)
        os._exit(1)


def main(role: str) -> int:
    """`role` names a module of ours with a function `run(job, send, interrupted)`, and perhaps
    `prepare()` for what it can do before it has a job.
    """
    fill_closed_streams()
    pipes = Pipes()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: pipes.stop.set())
    try:
        return _serve(role, pipes)
    except Exception as error:
        failure = error if isinstance(error, TestbedError) else refusal(error)
        if failure is None:
            raise
        pipes.send(Failure.of(failure))
        return failure.exit_status


def _serve(role: str, pipes: Pipes) -> int:
    pipes.listen()
    module = _prepared(role)  # while the parent gets the job ready
    while job := pipes.jobs.get():
        _do(module, job, pipes)
        if not job.more or pipes.stop.is_set():
            break
    return 0


@cache
def _prepared(role: str) -> ModuleType:
    gc.disable()  # imports leave little garbage, and looking for it takes a tenth of their time
    module = importlib.import_module(role)
    if hasattr(module, "prepare"):
        module.prepare()
    gc.freeze()
    gc.enable()
    return module


def _do(module: ModuleType, job: Job, pipes: Pipes) -> None:
    sys.path += [path for path in job.search_path if path not in sys.path]
    if job.lockstep and hasattr(os, "SCHED_BATCH"):
        # Nothing is ever late in lockstep, so let each process finish its turn undisturbed.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    extra = {"command_delay": lambda: pipes.impairment.delay} if job.nodes else {}
    plugins.unpack(job.user_code)
    with plugins.watching(lambda event: pipes.send(Notice(event)), pipes.stop.is_set):
        module.run(job, pipes.send, pipes.stop.is_set, **extra)


if __name__ == "__main__":
    if sys.argv[1] == fork_server.FLAG:
        del sys.argv[1]
        fork_server.fork_children(lambda: _prepared(sys.argv[1]))
    status = main(sys.argv[1])
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(status)  # a hung sensor's thread must not keep the process alive
