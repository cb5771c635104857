"""Carries the fusion center's link to the nodes that are on remote hosts.

The fusion center's process connects to each host, on the port that takes orders. A host therefore
needs no address for the way back, and a command passes through only one more process, the host's.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import zmq

from hil.backends.remote import orders
from hil.backends.remote.orders import Part
from testbed.experiment.schema import Security
from testbed.link import access
from testbed.link.sockets import Link, Packet, Socket

_CALL_EVERY = 0.1  # s between empty packets, which tell a host where to send a node's packets
_REDIAL_AFTER = 2.0  # s without a packet before reconnecting, as a connection can die silently


class _Tunnel:
    """The fusion center's connection to one host, for the packets of one radio's nodes."""

    def __init__(self, socket: Socket, key: bytes) -> None:
        self._socket, self._key = socket, key
        self._next_call, self._heard = 0.0, time.monotonic()

    def send(self, peer: bytes, data: bytes) -> None:
        self._socket.send(b"", orders.wrapped(self._key, peer, data))

    def receive(self, now: float) -> list[Packet]:
        arrived = self._socket.receive()
        if arrived:
            self._heard = now
        elif now > self._heard + _REDIAL_AFTER:
            self._heard = now
            self._socket.redial()
        if now >= self._next_call:
            self._next_call = now + _CALL_EVERY
            self.send(b"", b"")
        packets = (orders.unwrapped(data) for _, data in arrived)
        return [(self._key + packet[1], packet[2]) for packet in packets if packet and packet[1]]


class _Tunnelled:
    """A Link that reaches both the peers of the `local` link and, through tunnels, the nodes on
    remote hosts.
    """

    def __init__(self, local: Link, tunnels: dict[bytes, _Tunnel]) -> None:
        self._local, self._tunnels = local, tunnels
        self._key_length = len(next(iter(tunnels)))

    def send(self, peer: bytes, data: bytes) -> None:
        if tunnel := self._tunnels.get(peer[: self._key_length]):
            tunnel.send(peer[self._key_length :], data)
        else:
            self._local.send(peer, data)

    def receive(self) -> list[Packet]:
        packets, now = self._local.receive(), time.monotonic()
        for tunnel in self._tunnels.values():
            packets += tunnel.receive(now)
        return packets


@contextmanager
def tunnelled(link: Link, hosts: dict[int, str], run: str, security: Security) -> Iterator[Link]:
    """Extend the fusion center's `link` to the nodes of `run` that are on remote hosts. `hosts`
    gives each host's address by its radio's number."""
    with ExitStack() as stack:
        tunnels = {}
        for radio, address in hosts.items():
            keys, key = access.controller_keys(address, security), Part(run, radio).key
            # Each tunnel has a ZeroMQ thread of its own, because looking up a dead host's name
            # blocks the thread.
            socket = Socket(zmq.DEALER, orders.MOST_BYTES).connect(address, keys)
            tunnels[key] = _Tunnel(stack.enter_context(closing(socket)), key)
        yield _Tunnelled(link, tunnels) if tunnels else link
