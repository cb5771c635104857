"""The main program of every child process. It ends when dismissed or when its parent has gone."""

import gc
import importlib
import os
import queue
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cache, partial
from inspect import signature
from types import ModuleType
from typing import BinaryIO, NoReturn

from hil.launch import fork_server
from hil.process import jobs
from hil.process.interruption import interruption
from hil.process.jobs import Dismiss, Failure, Impair, Job, PipeMessage
from hil.process.progress import Notice
from hil.process.resources import fill_closed_streams, refusal
from testbed.errors import TestbedError
from testbed.usercode import plugins

_FORCED_EXIT_AFTER = 4.5  # s after being told to end at which a child process exits by force


class Pipes:
    """A child process's connection to its parent: jobs and orders come in, and statuses go out."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self.has_failed = False  # whether the parent has said that the run failed
        self.jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self.impairments: dict[int, Impair] = {}  # each node's simulated faults, by its number
        # Standard output is redirected to standard error, so that whatever a user's sensor or
        # policy prints stays out of the pipe to the parent.
        self._out: BinaryIO = os.fdopen(os.dup(1), "wb", buffering=0)
        os.dup2(2, 1)
        self._lock = threading.Lock()

    def listen(self) -> None:
        """Start two threads: one reads the parent's messages, and one checks that the parent is
        alive.
        """
        orders = os.fdopen(os.dup(0), "rb")
        threading.Thread(target=self._listen, args=(orders,), daemon=True).start()
        threading.Thread(target=self._watch, args=(fork_server.Parent(),), daemon=True).start()

    def send(self, message: PipeMessage) -> None:
        with self._lock, suppress(OSError):
            self._out.write(jobs.encode(message))

    def _listen(self, orders: BinaryIO) -> None:
        for line in orders:
            if not line.endswith(b"\n"):  # A cut-off line means that the parent was killed.
                break
            message = jobs.decode(line)
            if isinstance(message, Job):
                self.jobs.put(message)
            elif isinstance(message, Impair):
                self.impairments[message.radio] = message
            elif isinstance(message, Dismiss):
                self.has_failed = message.failed
                break
        self._end()

    def _watch(self, parent: fork_server.Parent) -> None:
        while parent.is_alive():
            time.sleep(fork_server.LOOK_EVERY)
        self._end()

    def _end(self) -> None:
        self.stop.set()
        self.jobs.put(None)
        time.sleep(_FORCED_EXIT_AFTER)
        _exit(1)


def _exit(status: int) -> NoReturn:
    """End this process at once, even if a sensor's thread is stuck, and terminate any processes
    that the user's code started."""
    if os.getpgrp() == os.getpid():
        # SIGTERM goes to the whole process group. The sending process has a handler for it, and
        # survives.
        os.killpg(0, signal.SIGTERM)
    os._exit(status)


def main(role: str) -> NoReturn:
    """Run a child process: do the parent's jobs, and exit.

    `role` names one of the project's modules, which has a function `run(job, send, interrupted)`.
    It may also have `prepare()` for work that needs no job, and `prepare_series()` for work that a
    fork server does once for all later children. If `run` has a parameter `impairment` or
    `has_failed`, it is given a function that returns what the parent last said about the injected
    faults or the run's failure.
    """
    fill_closed_streams()
    pipes, status = Pipes(), 0
    with interruption(pipes.stop):
        try:
            _serve(role, pipes)
        except Exception as error:
            if failure := error if isinstance(error, TestbedError) else refusal(error):
                pipes.send(Failure.of(failure))
            else:
                traceback.print_exc()
            status = failure.exit_status if failure else 1
        with suppress(OSError):
            sys.stdout.flush()
        _exit(status)


def _serve(role: str, pipes: Pipes) -> None:
    pipes.listen()
    module = _prepared(role)  # The imports are done while the parent still prepares the job.
    while job := pipes.jobs.get():
        _do(module, job, pipes)
        if not job.more or pipes.stop.is_set():
            break


@cache
def _prepared(role: str) -> ModuleType:
    gc.disable()  # The collector is paused, as it would take a tenth of the imports' time.
    module = importlib.import_module(role)
    if hasattr(module, "prepare"):
        module.prepare()
    gc.freeze()
    gc.enable()
    return module


def _prepare_series(role: str) -> None:
    if hasattr(module := _prepared(role), "prepare_series"):
        module.prepare_series()
        gc.freeze()


def _do(module: ModuleType, job: Job, pipes: Pipes) -> None:
    sys.path += [path for path in job.search_path if path not in sys.path]
    if job.lockstep and hasattr(os, "SCHED_BATCH"):
        # In lockstep the process asks for batch scheduling, so that it is preempted less often.
        # That is safe because the simulated air waits for every process.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    offers = {
        "impairment": pipes.impairments.get,
        "has_failed": lambda: pipes.has_failed,
    }
    extra = {name: offers[name] for name in offers.keys() & signature(module.run).parameters}
    plugins.unpack(job.user_code)
    with plugins.watching(lambda event: pipes.send(Notice(event)), pipes.stop.is_set):
        module.run(job, pipes.send, pipes.stop.is_set, **extra)


if __name__ == "__main__":
    if sys.argv[1] == fork_server.FLAG:
        del sys.argv[1]
        fork_server.fork_children(
            partial(_prepared, sys.argv[1]), partial(_prepare_series, sys.argv[1])
        )
    main(sys.argv[1])
