"""A parent's handle on a child process: an agent, the air, or a sweep's worker."""

import os
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from hil import jobs
from hil.jobs import Failure, PipeMessage
from testbed.errors import RunError, TestbedError, explained

# The agents' matrices are tiny: threads would only fight over the cores.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

AIR, FC, NODE = (f"hil.launch.{name}_role" for name in ("air", "fc", "node"))

Inbox = queue.SimpleQueue[tuple["Child", PipeMessage | None]]  # None: the child has ended


def _spawn(*arguments: str) -> "subprocess.Popen[bytes]":
    """Start hil.launch.child in a new interpreter, with pipes to its input and output."""
    home = str(Path(__file__).parents[2])
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), home]))
    # A session of its own keeps Ctrl-C away: the parent ends its children in order.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "hil.launch.child", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": path},
        start_new_session=True,
    )


class Child:
    def __init__(self, role: str, label: str, inbox: Inbox) -> None:
        """`role` is the module that does its jobs. `label` names it in messages and in `ps`."""
        self.label = label
        self.failure: Failure | None = None
        self.dismissed = False  # its end is no surprise
        self._reader = threading.Thread(target=self._read, args=(inbox,), daemon=True)
        cure = "See the limits in `ulimit -a`"
        with explained(RunError, f"cannot start {label}", cure, (OSError, RuntimeError)):
            self._process = _spawn(role, label)
            self._reader.start()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def crashed(self) -> bool:
        """Whether it has ended without tidying up."""
        return bool(self._process.poll()) and self.failure is None

    def error(self) -> TestbedError:
        if self.failure:
            return self.failure.error()
        status = self._process.returncode
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        return RunError(f"the process of {self.label} {how}")

    def tell(self, message: PipeMessage) -> None:
        assert self._process.stdin
        line = jobs.encode(message)
        with suppress(OSError, ValueError):  # its end is reported by the reader
            self._process.stdin.write(line)
            self._process.stdin.flush()

    def dismiss(self) -> None:
        assert self._process.stdin
        self.dismissed = True
        with suppress(OSError):
            self._process.stdin.close()

    def kill(self) -> None:
        self._process.kill()
        self.dismiss()
        self._process.wait()

    def _read(self, inbox: Inbox) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                if not line.endswith(b"\n"):  # it was killed in mid-line
                    break
                message = jobs.decode(line)
                if isinstance(message, Failure):
                    self.failure = message
                else:
                    inbox.put((self, message))
        self._process.wait()
        inbox.put((self, None))

    def join(self, deadline: float) -> None:
        self._reader.join(max(0.0, deadline - time.monotonic()))
        if self._reader.is_alive():
            self.kill()


def end_all(children: list[Child], patience: float = 6.0) -> None:
    for child in children:
        child.dismiss()
    deadline = time.monotonic() + patience
    for child in children:
        child.join(deadline)
