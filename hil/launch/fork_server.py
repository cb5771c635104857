"""Starts a series' child processes quickly, by forking processes that have done their imports.

The imports take over a second, which is half of a run's overhead. Each run still gets new
processes, so nothing of one run, or of a user's code, reaches the next. The standard library's fork
server is not used, because it imports the user's program again and stays until that program ends.
"""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from testbed import forks
from testbed.radio import locks

FLAG = "--fork"  # the command-line argument that makes a child process a fork server
PARENT = "AF_TESTBED_PARENT"  # the environment variable that holds the parent's process id
LOOK_EVERY = 0.2  # s between checks of whether the parent process is alive
_MOST_IDLE = 40
# A fork server is reused only if the environment variables with these prefixes are unchanged.
# Python, the loader and the libraries read them at start-up, so a forked child cannot change them.
_READ_AT_START = ("PYTHON", "LD_", "NUMBA_", "XDG_", "HOME", "LANG", "LC_", "TMP", "TZ")

Spawn = Callable[[list[str], socket.socket], "subprocess.Popen[bytes]"]


class Parent:
    """Tells whether the parent process is still alive. The pipes cannot show that, because a fork
    of the parent may hold them open."""

    def __init__(self) -> None:
        self._at_start = os.getppid()
        self._named = int(os.environ.pop(PARENT, self._at_start))

    def is_alive(self) -> bool:
        try:
            os.kill(self._named, 0)  # Signal 0 only tests whether the parent exists.
        except OSError:
            return False
        return os.getppid() == self._at_start


class ForkServer(NamedTuple):
    """A handle on a process that has done its imports, and forks one child at a time on request.

    The process ends with its parent.
    """

    kind: tuple[object, ...]
    process: "subprocess.Popen[bytes]"
    connection: socket.socket

    def close(self) -> None:
        self.connection.close()
        self.process.kill()
        self.process.wait()


class ForkServers:
    """A pool of idle fork servers, from which children are started without importing again."""

    def __init__(self) -> None:
        self._idle: list[ForkServer] = []  # the idle fork servers, most recently used last
        self._lock, self._is_open = threading.Lock(), True

    def fork(self, arguments: list[str], environment: dict[str, str], spawn: Spawn) -> "Forked":
        """Fork a child from an idle server that has the same `arguments` and start-up environment,
        or else from a new server that `spawn` starts.
        """
        kind = (*arguments, {k: v for k, v in environment.items() if k.startswith(_READ_AT_START)})
        with self._lock:
            found = [x for x in self._idle if x.kind == kind and x.process.poll() is None][:1]
            self._idle = [x for x in self._idle if x not in found]
        if not found:
            ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            forks.withhold(ours)
            with theirs:
                found = [ForkServer(kind, spawn([FLAG, *arguments], theirs), ours)]
        return Forked(found[0], environment, self._put_back)

    def close(self) -> None:
        with self._lock:
            self._is_open = False
            while self._idle:
                self._idle.pop().close()

    def _put_back(self, server: ForkServer) -> None:
        with self._lock:
            self._idle.append(server)
            if not self._is_open or len(self._idle) > _MOST_IDLE:
                self._idle.pop(0).close()


class Forked:
    """A child that a fork server started, with the part of `subprocess.Popen`'s interface that
    `Child` needs."""

    stderr = None

    def __init__(
        self,
        server: ForkServer,
        environment: dict[str, str],
        put_back: Callable[[ForkServer], None],
    ) -> None:
        self._server = server
        self.returncode: int | None = None
        self._pid, self._started, self._ended = 0, threading.Event(), threading.Event()
        (its_input, to_it), (from_it, its_output) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(to_it, "wb"), os.fdopen(from_it, "rb")
        files = [its_input, its_output, os.open(".", os.O_PATH)]
        try:
            socket.send_fds(server.connection, [json.dumps(environment).encode()], [*files, 2])
        except OSError:
            # A server that got no request is killed, or the thread that waits for its answer would
            # wait for ever.
            server.process.kill()
        for file in files:
            os.close(file)
        threading.Thread(target=self._follow, args=(put_back,), daemon=True).start()

    @property
    def pid(self) -> int:
        """The child's process id. This waits until a new server has finished its imports."""
        self._started.wait()
        return self._pid

    def poll(self) -> int | None:
        return self.returncode

    def wait(self) -> None:
        self._ended.wait()

    def kill(self) -> None:
        if not self._pid:  # With no child forked yet, the fork server itself is killed.
            self._server.process.kill()
        elif self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def _follow(self, put_back: Callable[[ForkServer], None]) -> None:
        server = self._server
        try:
            self._pid = int(server.connection.recv(32))
            self._started.set()
            status = int(server.connection.recv(32))
            put_back(server)
        except (OSError, ValueError):
            # If the fork server has died, its child is killed too, because only the server could
            # report the child's exit.
            self._started.set()
            self.kill()
            server.close()
            status = server.process.returncode or 1
        self.returncode = status
        self._ended.set()


_open: list[ForkServers] = []


def servers() -> ForkServers | None:
    """Give the pool of fork servers of the innermost `warm_starts` block, or None outside any."""
    return _open[-1] if _open else None


@contextmanager
def warm_starts() -> Iterator[None]:
    """Within this context, children are forked from processes that have done their imports, so
    every child after the first of its kind starts at once."""
    # Only Linux forks, as elsewhere the system libraries do not survive it.
    if sys.platform != "linux":
        yield
        return
    _open.append(own := ForkServers())
    try:
        yield
    finally:
        _open.remove(own)
        own.close()


def fork_children(prepare: Callable[[], object], prepare_series: Callable[[], None]) -> None:
    """Run as a fork server, forking a child for each request. Only a child returns from this call,
    with the standard streams and environment that the request gave.

    `prepare` is called before the first child is forked. `prepare_series` is called before the
    second, since by then the first child has filled the caches and more children are likely to
    follow.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # The fork server must outlive its child.
    # The fork server acts for the launcher, so that its children may open the radios that the
    # launcher has reserved.
    locks.act_for(os.getppid())
    parent, server = Parent(), str(os.getpid())
    # The fork server checks on its parent from a timer signal, because a thread would make `fork`
    # unsafe. A forked child does not inherit the timer.
    signal.signal(signal.SIGALRM, lambda *_: parent.is_alive() or os._exit(1))
    signal.setitimer(signal.ITIMER_REAL, LOOK_EVERY, LOOK_EVERY)
    # An error is ignored here, since the child will meet it and report it.
    with suppress(Exception):
        prepare()
    with socket.socket(fileno=os.dup(0)) as connection, suppress(OSError):
        for forked in itertools.count():
            environment, files, *_ = socket.recv_fds(connection, 1 << 20, 4)
            if not environment:
                break
            if forked == 1:
                # If the fork server fails to prepare for a series, each child does that work for
                # itself.
                with suppress(Exception):
                    prepare_series()
            if not (pid := os.fork()):
                _become_child(json.loads(environment) | {PARENT: server}, *files)
                return
            for file in files:
                os.close(file)
            connection.send(b"%d" % pid)
            connection.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    os._exit(1)


def _become_child(environment: dict[str, str], *files: int) -> None:
    stdin, stdout, folder, stderr = files
    os.setsid()
    for handled in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
        signal.signal(handled, signal.SIG_DFL)
    os.fchdir(folder)
    for number, file in enumerate((stdin, stdout, stderr)):
        os.dup2(file, number)
    for file in files:
        os.close(file)
    os.environ.clear()
    os.environ.update(environment)
    if generator := sys.modules.get("numpy.random"):
        # NumPy is reseeded, or a user's code would draw the same numbers in each run.
        generator.seed()
