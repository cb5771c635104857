"""Locks among the processes of one Linux host. On other systems they exclude nobody.

A lock is a listening socket with an abstract name. It has no file, so it works across users and
dies with its process; and the kernel tells anyone who connects which process that is.
"""

import errno
import hashlib
import os
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self, TypeVar

from testbed import forks
from testbed.errors import RadioBusyError, printable

_BACKLOG_PATIENCE = struct.pack("ll", 0, 200_000)  # 0.2 s to connect, as a `struct timeval`

_launchers: set[int] = set()

T = TypeVar("T")


class Listener(socket.socket):
    """A listening Unix socket, with a thread that accepts every caller.

    Callers that were never accepted would fill the backlog, and then nobody could call at all.
    """

    _thread: threading.Thread | None = None

    @classmethod
    def at(
        cls, address: str, on_call: Callable[[socket.socket], None] = lambda caller: None
    ) -> Self | None:
        """Listen at an abstract address until `close`. Gives None if the address is taken."""
        if sys.platform != "linux":
            return cls()
        listener = cls(socket.AF_UNIX)
        forks.withhold(listener)
        try:
            listener.setblocking(True)
            listener.bind(address)
            listener.listen(socket.SOMAXCONN)
        except OSError as error:
            listener.close()
            if error.errno == errno.EADDRINUSE:
                return None
            raise
        listener._is_open = True
        thread = threading.Thread(target=listener._serve, args=(on_call,), daemon=True)
        thread.start()
        listener._thread = thread
        return listener

    def close(self) -> None:
        self._is_open = False
        if self._thread and self._thread.is_alive():  # A fork has no such thread.
            self.shutdown(socket.SHUT_RDWR)  # This wakes `accept`, which holds the address.
            self._thread.join()
        super().close()

    def _serve(self, on_call: Callable[[socket.socket], None]) -> None:
        while self._is_open:
            try:
                with self.accept()[0] as caller:
                    on_call(caller)
            except OSError:
                if self._is_open:  # The process may be short of descriptors for a while.
                    time.sleep(0.01)


def take(name: str) -> socket.socket | None:
    """Take the lock `name`, and give the socket that holds it until it is closed. Gives None if the
    lock is taken."""
    return Listener.at(_address(name))


def holder(name: str) -> int | None:
    """Give the id of the process that has the lock: None if it is free, and 0 if the process cannot
    be seen."""
    if sys.platform != "linux":
        return None
    with socket.socket(socket.AF_UNIX) as caller:
        caller.setblocking(True)
        caller.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, _BACKLOG_PATIENCE)
        try:
            caller.connect(_address(name))
        except BlockingIOError:  # The holder is suspended, and its backlog has filled.
            return 0
        except OSError:
            return None
        credentials = caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack("iII", credentials)[0])


def act_for(launcher: int) -> None:
    """Let this process use the locks of the process `launcher`, which is not its direct parent
    because a fork server started it."""
    _launchers.add(launcher)


def is_anothers(name: str) -> bool:
    """Whether the lock is taken, and neither by this process nor by its parent."""
    return holder(name) not in (None, os.getpid(), os.getppid(), *_launchers)


def wait_for(attempt: Callable[[], T | None], patience: float, error: Callable[[], Exception]) -> T:
    """Repeat `attempt` until its result is true, and give that result. After `patience` seconds,
    raise what `error` gives."""
    deadline = time.monotonic() + patience
    while not (result := attempt()):
        if time.monotonic() > deadline:
            raise error()
        time.sleep(0.02)
    return result


def busy(name: str, holder: int | None) -> RadioBusyError:
    """The message for a radio that is in use, by the process `holder` if that is known."""
    if holder is None:
        return RadioBusyError(
            f"{name}: the radio is busy. Stop the other program that uses it, which may be "
            "another user's or on another host, or replug it"
        )
    return RadioBusyError(
        f"{name}: the radio is busy. Stop the other program that uses it: "
        f"{describe_process(holder)}"
    )


def describe_process(pid: int) -> str:
    """Describe a process for a message, such as "process 4242 (python -m hil run lab.yaml), which
    is suspended ..."."""
    if pid == os.getpid():
        return f"this very process ({pid}), which has not closed it"
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().decode(errors="replace").split("\0")
    except OSError:
        return f"process {pid}"
    command = " ".join([Path(words[0]).name, *words[1:]]).strip()
    command = printable(command[:120])
    text = f"process {pid} ({command})"
    if is_suspended(pid):
        return f"{text}, which is suspended. Resume it with `fg`, or end it with `kill -9 {pid}`"
    return text


def is_suspended(pid: int) -> bool:
    """Whether Ctrl-Z or SIGSTOP has stopped the process `pid`."""
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] == b"T"
    except (OSError, IndexError):
        return False


def _address(name: str) -> str:
    return f"\0af-testbed/{hashlib.sha256(name.encode(errors='replace')).hexdigest()}"
