"""The private socket over which a program hands its calls to the bench, and gets their sums."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import msgspec
import numpy as np
import zmq
from msgspec.structs import replace

from fc.sums.outcome import Summed
from hil.process.progress import Interrupted, Notify, Result
from testbed import forks
from testbed.arrays import Complex, Real
from testbed.link.access import private_address
from testbed.link.messages import Call

_POLL = 100  # ms of each wait on the socket
_CHANNELS = b"channels"  # the message that asks for the channel estimates
_PROGRAM_ORDER = b"order"  # the first part of a message that holds a ProgramOrder

Replies = dict[
    int, bytes
]  # the programs' encoded replies to a program order, by the nodes' indices


class ProgramOrder(NamedTuple):
    """An order for the programs of some nodes. See `testbed.link.programs`."""

    nodes: list[int]
    partial: bool  # whether a node that is away is soon given up
    encoded: bytes  # the order as the nodes receive it


class Request(NamedTuple):
    """One call for a sum, as the bench gets it."""

    call: Call
    partial: bool
    # `vectors` is float32 [nodes, call.count], with a mean square of 1 in each row. It has no rows
    # if the nodes' programs have the vectors.
    vectors: Real
    # `channels` are the user's own for this call, [antennas, nodes, 1 or subcarriers] in C order.
    # They arrive as a flat array.
    channels: Complex | None = None

    def numbers(self, node: int, first: int, count: int) -> memoryview:
        """A stretch of one node's vector, as it goes to that node."""
        return self.vectors[node, first : first + count].data.cast("B")


class Opened(msgspec.Struct, frozen=True):
    """What the bench tells the program once it takes calls. The fields are bytes, as a path is."""

    address: bytes  # the address of the bench's CallSocket
    folder: bytes


class CallSocket:
    """Either end of the socket between the user's program and its bench. The bench's end is made
    with no address."""

    def __init__(self, address: bytes = b"") -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PAIR)
        if address:
            self._socket.connect(os.fsdecode(address))
        elif sys.platform == "linux":  # An abstract socket needs no file or folder.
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
        channels = b"" if request.channels is None else request.channels.astype("<c16").tobytes()
        numbers = request.vectors.data if request.vectors.size else b""
        answer = self._exchange([head, numbers, channels], ended)
        if answer is None:
            return None
        return replace(msgspec.msgpack.decode(answer[0], type=Summed), values=memoryview(answer[1]))

    def ask_for_channels(self, ended: Interrupted) -> Complex | None:
        """The bench's channel estimates as one flat array, or None if the bench has ended."""
        answer = self._exchange([_CHANNELS], ended)
        return None if answer is None else np.frombuffer(answer[0], "<c16").copy()

    def run_order(self, order: ProgramOrder, ended: Interrupted) -> Replies | None:
        """Hand in a program order, and give the replies, or None if the bench has ended."""
        answer = self._exchange(
            [_PROGRAM_ORDER, msgspec.msgpack.encode(order[:2]), order.encoded], ended
        )
        return None if answer is None else msgspec.msgpack.decode(answer[0], type=Replies)

    def announce(self, folder: Path, notify: Notify) -> None:
        """Tell the program, once, that the bench is open."""
        if not self._announced:
            self._announced = True
            notify(Result.of(Opened(self._address, os.fsencode(folder.absolute()))))

    def next_request(
        self, channels: Callable[[], Complex], until: Interrupted
    ) -> Request | ProgramOrder | None:
        """Give the program's next call or order, or None if there is none once `until` is true.

        Questions about the channels are answered meanwhile, with the result of `channels`.
        """
        while self._socket.poll(0) or self._wait(zmq.POLLIN, until):
            head, *parts = self._socket.recv_multipart(copy=False)
            if head.bytes == _CHANNELS:
                self._reply(channels().astype("<c16").tobytes())
                if until():  # A program that keeps asking must not hold up the frames.
                    break
                continue
            if head.bytes == _PROGRAM_ORDER:
                nodes, partial = msgspec.msgpack.decode(parts[0].bytes)
                return ProgramOrder(nodes, partial, parts[1].bytes)
            call, partial = msgspec.msgpack.decode(head.bytes, type=tuple[Call, bool])
            vectors = np.frombuffer(parts[0].buffer, "<f4").reshape(-1, call.count)
            given = np.frombuffer(parts[1].buffer, "<c16")
            return Request(call, partial, vectors, given if given.size else None)
        return None

    def answer(self, outcome: Summed | Replies) -> None:
        """Give the program the outcome of its call or order."""
        if isinstance(outcome, Summed):  # The sum is a part of its own, so that it is never copied.
            self._reply(
                msgspec.msgpack.encode(replace(outcome, values=outcome.values[:0])), outcome.values
            )
        else:
            self._reply(msgspec.msgpack.encode(outcome))

    def close(self) -> None:
        forks.withhold_endpoint(self, None)
        self._context.destroy(linger=0)

    def _exchange(self, parts: list[bytes | memoryview], ended: Interrupted) -> list[bytes] | None:
        """Send a message's `parts`, and give the answer's parts, or None if the bench ends."""
        if not self._wait(zmq.POLLOUT, ended):
            return None
        self._socket.send_multipart(parts, copy=False)
        return self._socket.recv_multipart() if self._wait(zmq.POLLIN, ended) else None

    def _reply(self, *parts: bytes | memoryview) -> None:
        if self._socket.poll(_POLL, zmq.POLLOUT):  # The program may have gone.
            self._socket.send_multipart(parts, copy=False)

    def _wait(self, event: int, until: Interrupted) -> bool:
        """Wait for the socket's `event`, and give False if `until` is true first."""
        while not until():
            if self._socket.poll(_POLL, event):
                return True
        return False
