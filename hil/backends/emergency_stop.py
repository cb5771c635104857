"""Lets `testbed off` stop the programs on this machine that use, or wait for, the named radios.

Each such program listens on an abstract Unix socket of its own. The kernel lists those sockets, so
`testbed off` can connect to them all, and send them the digests of the radios' names.
"""

import hashlib
import re
import socket
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from testbed.radio.locks import Listener

_PREFIX = "af-testbed/stop/"
_MOST_BYTES = 1 << 16
_PATIENCE = 1.0  # s that `testbed off` gets to send its radios' names after connecting


class StopListener:
    """Listens for `testbed off`, and calls `on_stop` from another thread if that command names one
    of the radios in `names`.
    """

    def __init__(self, names: set[str], on_stop: Callable[[], None]) -> None:
        self._names, self._on_stop = names, on_stop
        self._socket = Listener.at(f"\0{_PREFIX}{uuid.uuid4().hex}", self._hear)

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _hear(self, caller: socket.socket) -> None:
        caller.settimeout(_PATIENCE)
        with caller.makefile("rb") as request:
            if set(request.read(_MOST_BYTES).split()) & set(map(_digest, self._names.copy())):
                self._on_stop()


def announce_stop(names: Iterable[str]) -> None:
    """Tell every testbed program on this machine that the radios in `names` are to go off. A
    suspended program hears the message when it is resumed."""
    request, sockets = b" ".join(map(_digest, names)), ""
    with suppress(OSError):  # Without /proc, as outside Linux, no program is told.
        sockets = Path("/proc/net/unix").read_text(errors="replace")
    for name in set(re.findall(rf"@({_PREFIX}\w+)", sockets)):
        # A failure to pass the stop on is ignored, because the listening program may have just
        # ended.
        with socket.socket(socket.AF_UNIX) as caller, suppress(OSError):
            caller.setblocking(False)
            caller.connect(f"\0{name}")
            caller.send(request)


def _digest(name: str) -> bytes:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:32].encode()
