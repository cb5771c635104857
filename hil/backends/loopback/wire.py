"""The protocol between an agent's process and the air's. Each request gets one reply."""

import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from typing import Generic, TypeVar

import msgspec

from hil.process.jobs import Impair
from testbed.errors import RunError, explained

_LENGTH = struct.Struct("<I")
_MOST_BYTES = 1 << 22  # bytes in the longest message: twice the largest block of eight antennas

# The simulated air may answer this many of an agent's writes or reads before they are asked for.
# The agent then handles several blocks each time that it wakes, and the air can work meanwhile.
AHEAD = 3

NO_SAMPLES = memoryview(b"")
TAKEN = "its simulated radio is taken: a node of this name is running"
UNPLUGGED = "the radio is unplugged"

Wait = Callable[[socket.socket], None]  # blocks until the socket has something to read
# A Stamp identifies a message on the link by its sender's id, its receiver's id and its number.
Stamp = tuple[int, int, int]


class Op(IntEnum):
    """The operations that an agent can ask of the simulated air."""

    ATTACH = 0
    OPEN = 1
    WRITE = 2
    READ = 3
    POWER_DOWN = 4
    SLEEP = 5
    DETACH = 6


class Request(msgspec.Struct, array_like=True, gc=False):
    """One call from an agent to the simulated air."""

    op: Op
    sent: list[Stamp] = []  # the last link message to each peer since the previous request
    iq: memoryview = NO_SAMPLES  # samples to send, complex64; valid until the next `Wire.fill`
    seconds: float = 0.0
    radio: int = 0
    ending: bool = False  # true for a stream's last writes, which ends the answering in advance


class Reply(msgspec.Struct, array_like=True, gc=False):
    """The simulated air's answer to one Request."""

    error: str = ""
    iq: memoryview = NO_SAMPLES  # received samples, int16 pairs; valid until the next `Wire.fill`
    flag: bool = False  # whether the radio's stream has underflowed or overflowed
    # `ticket`, `due` and `impairments` are for `AirClient`, and the agent never sees them. The
    # ticket is given on connecting, and tells this process from earlier ones on the same radio. If
    # several nodes share the radio, each one's ticket is higher than the first's by the difference
    # of their numbers.
    ticket: int = 0
    due: list[Stamp] = []  # the link's messages whose delay is now over
    impairments: list[Impair] = []  # what the injected faults do to each node on the radio


Incoming = TypeVar("Incoming", Request, Reply)


class Wire(Generic[Incoming]):
    """Length-prefixed MessagePack on a blocking socket. Every failure is an OSError."""

    def __init__(self, connection: socket.socket, incoming: type[Incoming]) -> None:
        if connection.family == socket.AF_INET:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            # A Unix socket's send buffer is enlarged, because the default holds less than two large
            # blocks, and an agent could then not work several blocks ahead.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _MOST_BYTES)
        self.socket = connection
        self._decoder: msgspec.msgpack.Decoder[Incoming] = msgspec.msgpack.Decoder(incoming)
        self._encoder = msgspec.msgpack.Encoder()
        self._in, self._out = memoryview(bytearray(_MOST_BYTES)), bytearray(_LENGTH.size)
        self._start = self._end = 0

    def send(self, message: Request | Reply) -> None:
        self._encoder.encode_into(message, self._out, _LENGTH.size)
        _LENGTH.pack_into(self._out, 0, len(self._out))
        self.socket.sendall(self._out)

    def receive(self, wait: Wait | None = None) -> Incoming:
        while (message := self.pop()) is None:
            if wait:
                wait(self.socket)
            self.fill()
        return message

    def fill(self) -> None:
        """Wait for more bytes from the socket, and add them to the input buffer."""
        if self._start:
            kept = self._end - self._start
            self._in[:kept] = self._in[self._start : self._end]
            self._start, self._end = 0, kept
        count = self.socket.recv_into(self._in[self._end :])
        if not count:
            raise ConnectionError("the connection was closed")
        self._end += count

    def pop(self) -> Incoming | None:
        """Take the next message out of the input buffer, or give None if it has not fully
        arrived.
        """
        start = self._start
        if self._end - start < _LENGTH.size:
            return None
        size = _LENGTH.unpack_from(self._in, start)[0]
        if size > _MOST_BYTES:
            raise ConnectionError("not the simulator's protocol")
        if start + size > self._end:
            return None
        self._start += size
        try:
            return self._decoder.decode(self._in[start + _LENGTH.size : start + size])
        except msgspec.MsgspecError:
            raise ConnectionError("not the simulator's protocol") from None


def serve_on(port: int) -> socket.socket:
    """Listen on a TCP port of the loopback interface. Port 0 takes any free one."""
    with explained(
        RunError, f"cannot serve the simulated air on port {port}", "", (OSError, OverflowError)
    ):
        return socket.create_server(("127.0.0.1", port), backlog=512)


def shortcut_for(port: int) -> socket.socket | None:
    """Listen on a Unix socket named after the TCP `port`, which carries a block at half TCP's cost.

    Give None if that fails or this is not Linux.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            return socket.create_server(_name(port), family=socket.AF_UNIX, backlog=512)
    return None


def connect(port: int) -> socket.socket:
    """Connect to the air on this host, through its Unix socket if it has one."""
    if sys.platform == "linux":
        connection = socket.socket(socket.AF_UNIX)
        if not connection.connect_ex(_name(port)):
            return connection
        connection.close()
    return socket.create_connection(("127.0.0.1", port))


def _name(port: int) -> str:
    return f"\0af-testbed air {port}"
