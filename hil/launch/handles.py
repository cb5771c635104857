"""A parent's handle on a child process: an agent, the air, or a sweep's worker."""

import os
import queue
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from hil.launch import fork_server
from hil.process import jobs
from hil.process.jobs import Dismiss, Failure, PipeMessage, Stopped
from hil.process.progress import Interrupted, Notify, Status
from testbed.errors import RunError, TestbedError, explained

# The children's linear algebra is limited to one thread, because their matrices are tiny and more
# threads would only compete for the cores.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

AIR, FC, NODE = (f"hil.launch.{name}_role" for name in ("air", "fc", "node"))
SELFTEST = "hil.lab.selftest.role"

_LONGEST_LINE = 1000  # A line that a child process prints is split after this many bytes.

# An `Inbox` holds (child, message) pairs. A message of None means that the child has exited.
Inbox = queue.SimpleQueue[tuple[Any, PipeMessage | None]]


class Handle(Protocol):
    """The interface through which the launcher controls a process of nodes: a local `Child`, or a
    `RemoteNode` on another host.
    """

    label: str
    failure: Failure | None
    dismissed: bool

    @property
    def pid(self) -> int | None: ...
    @property
    def running(self) -> bool: ...
    @property
    def crashed(self) -> bool: ...
    def error(self) -> TestbedError: ...
    def wait_until_ready(self, interrupted: Interrupted) -> None: ...
    def tell(self, message: PipeMessage) -> None: ...
    def dismiss(self) -> None: ...
    def kill(self) -> None: ...
    def join(self, deadline: float) -> None: ...


def child_environment() -> dict[str, str]:
    """Give the environment variables for a new Python process that must import the same copy of the
    testbed as this one.
    """
    home = str(Path(__file__).parents[2])
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), home]))
    return os.environ | ONE_THREAD | {"PYTHONPATH": path}


def _start(arguments: list[str], capture: bool) -> "subprocess.Popen[bytes] | fork_server.Forked":
    """Start hil.launch.child, with pipes to its input and output."""
    environment = child_environment() | {fork_server.PARENT: str(os.getpid())}
    environment |= {"PYTHONUNBUFFERED": "1"} if capture else {}

    def spawn(words: list[str], stdin: int | socket.socket) -> "subprocess.Popen[bytes]":
        # The child gets a Unix session of its own, so that Ctrl-C reaches only the parent, which
        # then ends its children in the right order.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "hil.launch.child", *words],
            stdin=stdin if isinstance(stdin, int) else stdin.fileno(),
            stdout=subprocess.PIPE if stdin == subprocess.PIPE else subprocess.DEVNULL,
            stderr=subprocess.PIPE if capture else None,
            env=environment,
            start_new_session=True,
        )

    if not capture and (servers := fork_server.servers()):
        return servers.fork(arguments, environment, spawn)
    return spawn(arguments, subprocess.PIPE)


class Child:
    """A parent's handle on one child process, which sends it messages and collects its replies."""

    def __init__(
        self,
        role: str,
        label: str,
        inbox: Inbox,
        on_status: Notify | None = None,
        on_line: Callable[[str], None] | None = None,
    ) -> None:
        """Start a child process that runs the module named `role`. `label` names the child in
        messages and in `ps`.

        If given, `on_status` gets the child's statuses in the place of `inbox`, and `on_line` gets
        what the child prints in the place of the terminal. Both are called from other threads.
        """
        self._on_status = on_status
        self._printer = on_line and threading.Thread(
            target=self._copy, args=(on_line,), daemon=True
        )
        self.label = label
        self.failure: Failure | None = None
        self.dismissed = False  # whether the child has been told to end
        self.keeps_evidence = False  # whether the child is saving a failed run's last samples
        self._stopped = threading.Event()  # set when the child has ended, or has sent `Stopped`
        self._reader = threading.Thread(target=self._read, args=(inbox,), daemon=True)
        remedy = "See the limits in `ulimit -a`"
        with explained(RunError, f"cannot start {label}", remedy, (OSError, RuntimeError)):
            self._process = _start([role, label], capture=bool(on_line))
            if self._printer:
                self._printer.start()
            self._reader.start()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def crashed(self) -> bool:
        """Whether the child has ended with an error that it could not report."""
        return bool(self._process.poll()) and self.failure is None

    def error(self) -> TestbedError:
        """Give the error that the child reported, or else one that says how its process ended."""
        if self.failure:
            return self.failure.error()
        status = self._process.returncode or 0
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        return RunError(f"the process of {self.label} {how}")

    def wait_until_ready(self, interrupted: Interrupted) -> None:
        """Return at once: a job can wait in the pipe, so a local child is always ready for it."""

    def tell(self, message: PipeMessage) -> None:
        """Send a message to the child process."""
        assert self._process.stdin
        line = jobs.encode(message)
        with suppress(OSError, ValueError):  # A child that has ended is reported elsewhere.
            self._process.stdin.write(line)
            self._process.stdin.flush()

    def dismiss(self, failed: bool = False) -> None:
        """Tell the child to end, and whether that is because the run has `failed`."""
        assert self._process.stdin
        self.tell(Dismiss(failed))
        self.dismissed = True
        with suppress(OSError):
            self._process.stdin.close()

    def kill(self) -> None:
        self._process.kill()
        self.dismiss()
        self._process.wait()

    def _read(self, inbox: Inbox) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for line in self._lines(pipe.fileno()):
                message = jobs.decode(line)
                if isinstance(message, Failure):
                    self.failure = message
                elif isinstance(message, Stopped):
                    self.failure, self.keeps_evidence = message.failure, True
                    self._stopped.set()
                    inbox.put((self, message))
                elif self._on_status and isinstance(message, Status):
                    self._on_status(message)
                else:
                    inbox.put((self, message))
        self._process.wait()
        # When a child has ended, its whole process group is terminated, in case the child crashed
        # and left behind processes that the user's code had started.
        if self.pid:
            with suppress(OSError):
                os.killpg(self.pid, signal.SIGTERM)
        if self._printer:
            self._printer.join(0.2)  # The wait is limited, since a grandchild may hold the pipe.
        self._stopped.set()
        inbox.put((self, None))

    def _lines(self, pipe: int) -> Iterator[bytes]:
        """Yield the child's output lines until it has ended, even if a fork of it keeps the pipe
        open."""
        poller, rest = select.poll(), b""
        poller.register(pipe, select.POLLIN)
        while True:
            has_ended = not self.running
            if poller.poll(0 if has_ended else 100):
                if not (data := os.read(pipe, 1 << 16)):
                    return
                *lines, rest = (rest + data).split(b"\n")
                yield from lines
            elif has_ended:
                return

    def _copy(self, on_line: Callable[[str], None]) -> None:
        assert self._process.stderr
        with self._process.stderr as printed:
            while line := printed.readline(_LONGEST_LINE):
                on_line(line.decode(errors="replace").rstrip())

    def wait(self, seconds: float) -> None:
        """Wait at most `seconds` for the child to end, or to report that its loop has stopped."""
        self._stopped.wait(seconds)

    def join(self, deadline: float) -> None:
        """Wait for the child to end, and kill it at the deadline."""
        self._reader.join(max(0.0, deadline - time.monotonic()))
        if self._reader.is_alive():
            self.kill()


def end_all(children: Sequence[Handle], patience: float = 6.0) -> None:
    """Dismiss the children, and kill those that have not ended after `patience` seconds."""
    for child in children:
        child.dismiss()
    deadline = time.monotonic() + patience
    for child in children:
        child.join(deadline)
