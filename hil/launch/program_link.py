"""Connects the user's program on a node, which makes the node's vectors, to the fusion center.

The program's orders come in on a socket of their own, and its vector is given to the node's agent
as if the fusion center had sent it.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress

import zmq

from hil.launch.program_process import ProgramProcess, running_programs
from testbed.errors import MessageError
from testbed.experiment import Experiment
from testbed.link import access, messages, programs
from testbed.link.messages import Load, Values
from testbed.link.programs import PART, PEER_SUFFIX, Part, Receipt
from testbed.link.sockets import Link, Packet, Socket, connect
from testbed.payload import payload_of

_IDLE, _BUSY = 0.1, 0.005  # s between polls, while the program is idle and while it works


class OrderTaker:
    """Reassembles each order that the fusion center sends in parts, and submits it to the user's
    program on a node.
    """

    def __init__(self, program: ProgramProcess) -> None:
        self._program = program
        self._serial, self._parts, self._received = 0, list[bytes](), 0
        self._reply: Future[bytes] | None = None
        self._has_of_reply = 0  # how many bytes of the reply the fusion center has received
        self.owes_reply = False  # whether the reply to the latest order is still to be sent

    def take(self, part: Part) -> None:
        """Add one part of an order. Once the order is complete, submit it to the program."""
        if part.serial < self._serial:
            return
        if part.serial > self._serial:
            self._serial, self._parts, self._received, self._reply = part.serial, [], 0, None
        self._has_of_reply = part.has_of_reply
        if not self._reply and part.offset == self._received and part.data:
            self._parts.append(part.data)
            self._received += len(part.data)
            if self._received >= part.size:
                self._reply, self._parts = self._program.submit(self._parts), []
                self.owes_reply = True

    @property
    def has_news(self) -> bool:
        """Whether the program's reply is ready, and has not been sent."""
        return self.owes_reply and bool(self._reply and self._reply.done())

    def receipt(self) -> Receipt:
        """Make the Receipt for the fusion center.

        It says how much of the order has arrived, and carries the next part of the program's reply,
        if that is ready.
        """
        reply, first = b"", self._has_of_reply
        if self._reply and self._reply.done():
            reply, self.owes_reply = self._reply.result(), False
        return Receipt(self._serial, self._received, len(reply), first, reply[first : first + PART])


class _Server(threading.Thread):
    """The thread that passes the fusion center's orders to a node's program and sends the replies.
    It keeps working while the node waits for the simulated air."""

    def __init__(self, program: ProgramProcess, socket: Socket) -> None:
        """Start the thread that serves the user's `program`.

        The thread closes `socket` soon after `stopped` is set.
        """
        super().__init__(name="orders", daemon=True)
        self._orders, self._socket, self.stopped = OrderTaker(program), socket, threading.Event()
        self.start()

    def run(self) -> None:
        orders, socket = self._orders, self._socket
        try:
            while not self.stopped.is_set():
                socket.wait(_BUSY if orders.owes_reply else _IDLE)
                packets = socket.receive()
                for _, data in packets:
                    with suppress(MessageError):
                        orders.take(programs.decode(data, Part))
                if packets or orders.has_news:
                    socket.send(b"", programs.encode(orders.receipt()))
        finally:
            socket.close(linger=False)


@contextmanager
def serving_programs(
    experiment: Experiment, node_sockets: dict[int, Socket], context: zmq.Context
) -> Iterator[dict[int, ProgramProcess]]:
    """Start the user's programs for the nodes in `node_sockets`, and pass them the fusion center's
    orders while the context lasts.

    Give the programs, which like the sockets are keyed by node index.
    """
    adds_vectors = not payload_of(experiment).is_tracked
    with ExitStack() as stack:
        started = stack.enter_context(
            running_programs(experiment, node_sockets if adds_vectors else ())
        )
        servers: list[_Server] = []
        stack.callback(_stop, servers)
        for node, program in started.items():
            keys = access.client_keys(experiment.security, experiment.names[node])
            address, identity = node_sockets[node].address, node_sockets[node].identity
            servers.append(
                _Server(program, connect(address, keys, context, identity + PEER_SUFFIX))
            )
        yield started


def _stop(servers: list[_Server]) -> None:
    for server in servers:
        server.stopped.set()
    for server in servers:
        server.join()


class WithOwnVector:
    """Wraps a node's Link to supply vectors that the user's program on that node has made.

    After each Load message that asks for such a vector, the wrapper inserts its numbers as if they
    had come from the fusion center.
    """

    def __init__(self, link: Link, program: ProgramProcess) -> None:
        self.send = link.send
        self._link, self._program = link, program

    def receive(self) -> list[Packet]:
        packets = []
        for peer, data in self._link.receive():
            packets.append((peer, data))
            with suppress(MessageError):
                for load in messages.unpack(data):
                    if isinstance(load, Load) and load.own_vector:
                        packets += [(peer, messages.encode(x)) for x in self._values(load)]
        return packets

    def _values(self, load: Load) -> list[Values]:
        vector = self._program.vector(load.own_vector)
        data = bytes(vector[4 * load.first : 4 * (load.first + load.count)])
        starts = enumerate(range(0, len(data), PART))
        return [Values(load.frame, part, data[start : start + PART]) for part, start in starts]
