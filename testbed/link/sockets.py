"""ZeroMQ sockets that never block an agent, with bounded queues and message sizes."""

import socket
import uuid
from typing import Any, Protocol

import zmq

from testbed.errors import RunError
from testbed.link.access import UNIX, Keys, host_and_port
from testbed.link.messages import MAX_BYTES

QUEUE = 512  # messages, each way and for each peer; beyond it the newest are dropped
_MOST_AT_ONCE = 4096  # messages in one `receive`, so that a flood cannot hold up the radio
_LINGER = 300  # ms that a closing socket waits for its last messages to go out

# These are plain integers, because pyzmq's enums take longer than the calls that use them.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE = int(zmq.POLLIN)
_Raw: Any = zmq.backend.Socket

Packet = tuple[bytes, bytes]  # (peer, data); a node's only peer is b""


class Link(Protocol):
    def send(self, peer: bytes, data: bytes) -> None:
        """Send without waiting. A message that cannot be queued is lost."""

    def receive(self) -> list[Packet]:
        """Return the messages that have arrived, without waiting."""


class Socket:
    """One end of a link or a feed."""

    def __init__(
        self,
        kind: int,
        most_bytes: int = MAX_BYTES,
        queue: int = QUEUE,
        context: zmq.Context | None = None,
    ) -> None:
        """If a `context` is given, other sockets may share it, and the caller must end it."""
        self._context, self._shared = context or zmq.Context(), context is not None
        self._socket = self._context.socket(kind)
        self._socket.linger = _LINGER if kind in (zmq.ROUTER, zmq.DEALER, zmq.PUB) else 0
        self._socket.maxmsgsize = most_bytes + 64  # room for CURVE's own bytes
        self._socket.sndhwm = self._socket.rcvhwm = queue
        self._routes = kind == zmq.ROUTER
        self._guard: Any = None
        self.address = ""
        if kind == zmq.ROUTER:
            self._socket.router_handover = 1  # a node that reconnects keeps its place
        elif kind == zmq.DEALER:
            self._socket.routing_id = b"n" + uuid.uuid4().bytes
        elif kind == zmq.SUB:
            self._socket.subscribe(b"")

    def bind(self, address: str, keys: Keys | None) -> "Socket":
        """Listen on an address. Port 0 takes any free port, which `self.address` then names."""
        if keys:
            self._admit_only(keys)
        try:
            self._socket.bind(address if address.startswith(UNIX) else self._resolved(address))
        except (zmq.ZMQError, OSError) as error:
            self.close()
            raise RunError(
                f"cannot listen on {address}: {error.strerror}. Stop the run that is using it, "
                "or choose another address of this host"
            ) from None
        self.address = self._socket.last_endpoint.decode()  # type: ignore[union-attr]
        return self

    def connect(self, address: str, keys: Keys | None) -> "Socket":
        """Connect to an address. The other end may start later, and may restart."""
        if keys:
            self._socket.curve_secretkey = keys.secret
            self._socket.curve_publickey = zmq.curve_public(keys.secret)
            self._socket.curve_serverkey = keys.server
        host, port = ("", 0) if address.startswith(UNIX) else host_and_port(address)
        self.address = f"tcp://127.0.0.1:{port}" if host in ("*", "0.0.0.0") else address
        self._socket.ipv6 = ":" in host
        self._socket.reconnect_ivl = 50
        # A peer that lost power never closes its connection. TCP finds that out; ZeroMQ's own
        # heartbeats would too, but libzmq can abort the process when they meet a full queue.
        self._socket.tcp_keepalive = 1
        self._socket.tcp_keepalive_idle = self._socket.tcp_keepalive_intvl = 2
        self._socket.tcp_maxrt = 10_000  # ms that sent data may go unacknowledged
        try:
            self._socket.connect(self.address)
        except zmq.ZMQError as error:
            self.close()
            raise RunError(f"cannot connect to {address}: {error.strerror}") from None
        return self

    def send(self, peer: bytes, data: bytes) -> None:
        try:
            if self._routes:
                _Raw.send(self._socket, peer, _MORE)
            _Raw.send(self._socket, data, _NOW)
        except zmq.Again:
            pass

    def receive(self) -> list[Packet]:
        packets: list[Packet] = []
        while len(packets) < _MOST_AT_ONCE:
            try:
                peer = _Raw.recv(self._socket, _NOW) if self._routes else b""
                frame = _Raw.recv(self._socket, _NOW, False)
            except zmq.Again:
                break
            data = frame.bytes
            while frame.more:  # ours have one part, so a multipart message becomes empty
                frame, data = _Raw.recv(self._socket, _NOW, False), b""
            packets.append((peer, data))
        return packets

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for a message, and return whether there is one."""
        return bool(zmq.zmq_poll([(self._socket, _READABLE)], int(seconds * 1000)))

    def close(self) -> None:
        self._socket.close()
        if self._guard:
            self._guard.stop()
            self._guard = None
        if not self._shared:
            self._context.term()

    def _resolved(self, address: str) -> str:
        host, port = host_and_port(address)
        if host != "*" and ":" not in host:
            host = socket.gethostbyname(host)
        self._socket.ipv6 = ":" in host
        return f"tcp://{f'[{host}]' if ':' in host else host}:{port or '*'}"

    def _admit_only(self, keys: Keys) -> None:
        from zmq.auth.thread import ThreadAuthenticator  # brings in asyncio

        class Listed:
            def callback(self, domain: str, key: bytes) -> bool:
                return key in keys.allowed

        self._guard = ThreadAuthenticator(self._context)
        self._guard.start()
        self._guard.configure_curve_callback("*", Listed())
        self._socket.curve_secretkey = keys.secret
        self._socket.curve_server = True


def listen(address: str, keys: Keys | None) -> Socket:
    """The fusion center's end of the link."""
    return Socket(zmq.ROUTER).bind(address, keys)


def connect(address: str, keys: Keys | None, context: zmq.Context | None = None) -> Socket:
    """A node's end of the link."""
    return Socket(zmq.DEALER, context=context).connect(address, keys)
