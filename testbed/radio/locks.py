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
import weakref
from pathlib import Path

from testbed.errors import RadioBusyError, printable

_held: weakref.WeakSet[socket.socket] = weakref.WeakSet()
_launchers: set[int] = set()


def take(name: str) -> socket.socket | None:
    """The lock, which lasts until it is closed; None if it is taken."""
    if sys.platform != "linux":
        return socket.socket()
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(_address(name))
        lock.listen(socket.SOMAXCONN)
    except OSError as error:
        lock.close()
        if error.errno == errno.EADDRINUSE:
            return None
        raise
    _held.add(lock)
    return lock


def holder(name: str) -> int | None:
    """The process that has the lock: None if it is free, and 0 if the process cannot be seen."""
    if sys.platform != "linux":
        return None
    with socket.socket(socket.AF_UNIX) as caller:
        caller.setblocking(False)
        try:
            caller.connect(_address(name))
        except BlockingIOError:  # so many have asked that its backlog is full
            return 0
        except OSError:
            return None
        credentials = caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack("iII", credentials)[0])


def act_for(launcher: int) -> None:
    """Let this process use the launcher's locks, though a fork server stands between the two."""
    _launchers.add(launcher)


def is_anothers(name: str) -> bool:
    """Whether the lock is taken, and neither by this process nor by its parent."""
    return holder(name) not in (None, os.getpid(), os.getppid(), *_launchers)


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
    """Such as "process 4242 (python -m hil run lab.yaml), which is suspended ..."."""
    if pid == os.getpid():
        return f"this very process ({pid}), which has not closed it"
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().decode(errors="replace").split("\0")
        state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
    except (OSError, IndexError):
        return f"process {pid}"
    command = " ".join([Path(words[0]).name, *words[1:]]).strip()
    command = printable(command[:120])
    text = f"process {pid} ({command})"
    if state == b"T":
        return f"{text}, which is suspended. Resume it with `fg`, or end it with `kill -9 {pid}`"
    return text


def _address(name: str) -> str:
    return f"\0af-testbed/{hashlib.sha256(name.encode(errors='replace')).hexdigest()}"


def _drop_all() -> None:
    for lock in list(_held):
        lock.close()


if hasattr(os, "register_at_fork"):  # the locks stay the parent's
    os.register_at_fork(after_in_child=_drop_all)
