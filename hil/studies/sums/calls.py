"""The private socket over which a program hands its calls to the bench, and gets their sums."""

import os
import sys
from pathlib import Path
from typing import NamedTuple, cast

import msgspec
import numpy as np
import zmq

from fc.sums.outcome import Summed
from hil.process.progress import Interrupted, Notify, Result
from testbed import forks
from testbed.arrays import Real
from testbed.link.access import private_address
from testbed.link.messages import Call

_POLL = 100  # ms


class Request(NamedTuple):
    call: Call
    partial: bool
    vectors: Real  # float32 [nodes, call.count], each with a mean square of 1

    def numbers(self, node: int, first: int, count: int) -> bytes:
        """A stretch of one node's vector, as it goes to that node."""
        return self.vectors[node, first : first + count].tobytes()


class Opened(msgspec.Struct, frozen=True):
    """What the bench tells the program once it takes calls. The fields are bytes, as a path is."""

    address: bytes  # of its CallSocket
    folder: bytes


class CallSocket:
    """Either end of the socket. The bench's end is made with no address."""

    def __init__(self, address: bytes = b"") -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PAIR)
        if address:
            self._socket.connect(os.fsdecode(address))
        elif sys.platform == "linux":  # This socket has no file, and so needs no folder.
            self._socket.setsockopt(zmq.IPC_FILTER_UID, os.geteuid())
            self._socket.bind(private_address())
        else:  # ZeroMQ puts a socket with no name into a new folder that only this user can enter.
            self._socket.bind("ipc://*")
        self._address = address or cast(bytes, self._socket.last_endpoint)
        forks.withhold_endpoint(self, os.fsdecode(self._address))
        self._announced = False

    def ask(self, request: Request, ended: Interrupted) -> Summed | None:
        """Hand in a call, and wait for its sum. The result is None if the bench has ended."""
        head = msgspec.msgpack.encode(request[:2])
        if not self._wait(zmq.POLLOUT, ended):
            return None
        self._socket.send_multipart([head, request.vectors.data], copy=False)
        if not self._wait(zmq.POLLIN, ended):
            return None
        return msgspec.msgpack.decode(self._socket.recv(), type=Summed)

    def announce(self, folder: Path, notify: Notify) -> None:
        """Tell the program, once, that the bench is open."""
        if not self._announced:
            self._announced = True
            notify(Result.of(Opened(self._address, os.fsencode(folder.absolute()))))

    def next_request(self, until: Interrupted = lambda: True) -> Request | None:
        if not (self._socket.poll(0) or self._wait(zmq.POLLIN, until)):
            return None
        head, data = self._socket.recv_multipart(copy=False)
        call, partial = msgspec.msgpack.decode(head.bytes, type=tuple[Call, bool])
        return Request(call, partial, np.frombuffer(data.buffer, "<f4").reshape(-1, call.count))

    def answer(self, summed: Summed) -> None:
        if self._socket.poll(_POLL, zmq.POLLOUT):  # The program may have gone.
            self._socket.send(msgspec.msgpack.encode(summed), copy=False)

    def close(self) -> None:
        forks.withhold_endpoint(self, None)
        self._context.destroy(linger=0)

    def _wait(self, event: int, until: Interrupted) -> bool:
        while not until():
            if self._socket.poll(_POLL, event):
                return True
        return False
