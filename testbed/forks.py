"""Keeps our locks and sockets out of the processes that a user's program or policy forks.

A fork copies every descriptor. A worker that outlived its parent would then keep the parent's
radios reserved, its ports taken and its connections open.
"""

import os
import socket
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Protocol


class _File(Protocol):
    def fileno(self) -> int: ...


_files: weakref.WeakSet[_File] = weakref.WeakSet()
_endpoints: weakref.WeakKeyDictionary[object, int | str] = weakref.WeakKeyDictionary()


def withhold(file: _File) -> None:
    """Have this open file or socket closed in every process that is forked from this one."""
    _files.add(file)


def withhold_endpoint(owner: object, address: str | None) -> None:
    """Have the connections at this ZeroMQ address closed in every forked process. An `address` of
    None cancels what `owner` asked for earlier.

    ZeroMQ does not show its descriptors, so they are found by their port or their Unix name.
    """
    if address is None:
        _endpoints.pop(owner, None)
    elif address.startswith("ipc://"):
        _endpoints[owner] = address.removeprefix("ipc://")
    else:
        _endpoints[owner] = int(address.rpartition(":")[2])


def _ends_of(descriptor: int) -> set[int | str]:
    """Give the ports or Unix names of a socket's two ends, or an empty set for any other file."""
    names = []
    with suppress(OSError):
        probe = socket.socket(fileno=descriptor)
        try:
            names.append(probe.getsockname())
            names.append(probe.getpeername())
        finally:
            probe.detach()
    return {x[1] if isinstance(x, tuple) else os.fsdecode(x).replace("\0", "@") for x in names}


def _let_go() -> None:
    """In a newly forked child, release the parent's files and sockets that were withheld."""
    descriptors = []
    for file in list(_files):
        with suppress(ValueError):  # A file that is already closed raises ValueError.
            descriptors.append(file.fileno())
    if ours := set(_endpoints.values()):
        # The default socket timeout is cleared while the descriptors are examined. With a timeout
        # set, wrapping a descriptor in a Python socket would make it non-blocking, in the parent
        # too.
        timeout = socket.getdefaulttimeout()
        socket.setdefaulttimeout(None)
        numbers = [int(path.name) for path in Path("/dev/fd").glob("[0-9]*")]
        descriptors += [number for number in numbers if _ends_of(number) & ours]
        socket.setdefaulttimeout(timeout)
    _files.clear()
    _endpoints.clear()
    for descriptor in (x for x in descriptors if x >= 0):
        # Each withheld descriptor is pointed at the null device and not closed. Its number must
        # stay taken, because the Python object that owns it may still close it.
        null = os.open(os.devnull, os.O_RDWR)
        os.dup2(null, descriptor, inheritable=False)
        os.close(null)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
