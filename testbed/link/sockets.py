"""ZeroMQ sockets that never block an agent, with bounded queues and message sizes."""

import math
import os
import socket
import struct
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol, Self, cast

import zmq

from testbed import forks
from testbed.errors import RunError
from testbed.link.access import UNIX, Keys, host_and_port
from testbed.link.messages import MAX_BYTES, MAX_BYTES_TO_NODE

# The messages that a socket queues in each direction for each peer. Beyond this the newest are
# dropped.
QUEUE = 512
_MOST_AT_ONCE = 4096  # messages in one `receive`, so that a flood cannot hold up the radio
_LINGER = 300  # ms that a closing socket waits for its last messages to go out
_LOOK_EVERY = 0.1  # s between looks for failed handshakes
_REDIAL_AFTER = 0.5  # s from a failed handshake to the next attempt to connect
_REPORT_EVERY = 5.0  # s between reports of one kind of failed handshake

# These are plain integers, because pyzmq's enums take longer than the calls that use them.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE = int(zmq.POLLIN)
_Raw: Any = zmq.backend.Socket

# Why a handshake failed, in the words of the end that connects and of the end that listens.
KEY_REFUSED = "it does not admit our key"
_NO_HANDSHAKE = (
    "it breaks the handshake off, as when the two ends' keys are not from one `testbed keys`, or "
    "only one end has keys"
)
_FAILURES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: (KEY_REFUSED, "a peer's key is not one of those admitted"),
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: (
        _NO_HANDSHAKE,
        "a peer's handshake failed: its keys are not from the same `testbed keys` as ours, or "
        "only one end has keys",
    ),
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: (
        _NO_HANDSHAKE,
        "a peer broke the handshake off: either the network failed, or only one end has keys",
    ),
}

Packet = tuple[bytes, bytes]  # (peer, data); a node's only peer is b""


class Link(Protocol):
    """What an agent needs of the control link."""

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
        """Make a ZeroMQ socket of type `kind`. If a `context` is given, other sockets may share it,
        and the caller must terminate it."""
        self._context, self._shared = context or zmq.Context(), context is not None
        self._socket = self._context.socket(kind)
        sends = kind in (zmq.ROUTER, zmq.DEALER, zmq.PUB, zmq.XPUB)
        self._socket.linger = _LINGER if sends else 0
        self._socket.maxmsgsize = most_bytes + 64  # room for CURVE's own bytes
        self._socket.sndhwm = self._socket.rcvhwm = queue
        self._routes = kind == zmq.ROUTER
        self._wanted = [(self._socket, _READABLE)]  # what `zmq_poll` is to look for
        self._authenticator: Any = None
        self.address = ""
        # `receive` calls this with the reason when a handshake has failed.
        self.on_refusal: Callable[[str], None] = lambda reason: None
        self._monitor: Any = None
        self._next_look, self._redial_at = 0.0, math.inf
        self._reported: dict[str, float] = {}  # when each reason was last reported
        self._has_shaken_hands = False
        # A peer that lost power never closes its connection. TCP finds that out; ZeroMQ's own
        # heartbeats would too, but libzmq can abort the process when they meet a full queue.
        self._socket.tcp_keepalive = 1
        self._socket.tcp_keepalive_idle = self._socket.tcp_keepalive_intvl = 2
        self._socket.tcp_keepalive_cnt = 4
        self._socket.tcp_maxrt = 10_000  # ms that sent data may go unacknowledged
        self._socket.handshake_ivl = 10_000  # ms
        if kind == zmq.SUB:
            self._socket.subscribe(b"")

    def keeping_identity(self, identity: bytes = b"") -> Self:
        """Make a peer that reconnects keep its identity, as a node must. Call this before `bind` or
        `connect`.

        libzmq never closes the connection that is replaced (its issue 4407), so this does not suit
        a listener that stays up for months. A peer with no `identity` gets a random one.
        """
        if self._routes:
            self._socket.router_handover = 1
        else:
            self._socket.routing_id = identity or b"n" + uuid.uuid4().bytes
        return self

    @property
    def identity(self) -> bytes:
        """The name by which the listening end knows this one, after `keeping_identity`."""
        return cast(bytes, self._socket.routing_id)

    def bind(self, address: str, keys: Keys | None) -> Self:
        """Listen on an address. Port 0 takes any free port, which `self.address` then names."""
        if keys:
            self._admit_only(keys)
        self._watch_handshakes(address)
        try:
            self._socket.bind(address if address.startswith(UNIX) else self._resolved(address))
        except (zmq.ZMQError, OSError) as error:
            self.close()
            raise RunError(
                f"cannot listen on {address}: {error.strerror}. Stop the run that is using it, "
                "or choose another address of this host"
            ) from None
        self.address = self._socket.last_endpoint.decode()  # type: ignore[union-attr]
        forks.withhold_endpoint(self, self.address)
        return self

    def for_own_user(self) -> "Socket":
        """Make a Unix socket admit only this user's processes. Call this before `bind`."""
        if sys.platform == "linux":
            self._socket.setsockopt(zmq.IPC_FILTER_UID, os.geteuid())
        return self

    def connect(self, address: str, keys: Keys | None) -> Self:
        """Connect to an address. The other end may start later, and may restart."""
        if keys:
            self._socket.curve_secretkey = keys.secret
            self._socket.curve_publickey = zmq.curve_public(keys.secret)
            self._socket.curve_serverkey = keys.server
        host, port = ("", 0) if address.startswith(UNIX) else host_and_port(address)
        self.address = f"tcp://127.0.0.1:{port}" if host in ("*", "0.0.0.0") else address
        self._socket.ipv6 = ":" in host
        self._socket.reconnect_ivl = 50
        self._watch_handshakes(address)
        try:
            self._socket.connect(self.address)
        except zmq.ZMQError as error:
            self.close()
            raise RunError(f"cannot connect to {address}: {error.strerror}") from None
        forks.withhold_endpoint(self, self.address)
        return self

    def send(self, peer: bytes, data: bytes) -> None:
        try:
            if self._routes:
                _Raw.send(self._socket, peer, _MORE)
            _Raw.send(self._socket, data, _NOW)
        except zmq.Again:
            pass

    def receive(self) -> list[Packet]:
        if self._monitor and (now := time.monotonic()) >= self._next_look:
            self._look_at_handshakes(now)
        packets: list[Packet] = []
        while len(packets) < _MOST_AT_ONCE:
            # A poll finds the queue empty in half the time that pyzmq takes to raise `Again`. That
            # pays for the usual one message or none, and a longer queue is read without polling.
            if len(packets) < 2 and not zmq.zmq_poll(self._wanted, 0):
                break
            try:
                peer = _Raw.recv(self._socket, _NOW) if self._routes else b""
                frame = _Raw.recv(self._socket, _NOW, False)
            except zmq.Again:
                break
            data = frame.bytes
            # The link's messages have one part, so a multipart message is passed on as empty, and
            # is then refused as malformed.
            while frame.more:
                frame, data = _Raw.recv(self._socket, _NOW, False), b""
            packets.append((peer, data))
        return packets

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for a message, and return whether there is one."""
        return bool(zmq.zmq_poll(self._wanted, int(seconds * 1000)))

    def redial(self) -> None:
        """Give up the connection, and make a new one."""
        with suppress(zmq.ZMQError):  # ZeroMQ may have dropped the connection already.
            self._socket.disconnect(self.address)
        self._socket.connect(self.address)

    def close(self, linger: bool = True) -> None:
        """Close the socket. Without `linger`, messages that have not gone out are dropped."""
        forks.withhold_endpoint(self, None)
        if self._monitor:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._monitor = None
        self._socket.close(None if linger else 0)
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
        if not self._shared:
            self._context.term()

    def _watch_handshakes(self, address: str) -> None:
        if not address.startswith(UNIX) and self._socket.type in (zmq.ROUTER, zmq.DEALER):
            self._monitor = self._open_monitor(sum(_FAILURES) | zmq.EVENT_HANDSHAKE_SUCCEEDED)

    def _open_monitor(self, events: int) -> Any:
        """A socket on which ZeroMQ reports the `events`, a mask, of this socket's connections."""
        inside = f"inproc://handshakes-{uuid.uuid4().hex}"
        self._socket.monitor(inside, events)
        monitor = self._context.socket(zmq.PAIR)
        monitor.rcvhwm = 0  # A full queue would block ZeroMQ's own thread.
        monitor.connect(inside)
        return monitor

    def _look_at_handshakes(self, now: float) -> None:
        """Report failed handshakes and dial again, since ZeroMQ mostly does neither by itself."""
        self._next_look = now + _LOOK_EVERY
        while self._monitor.poll(0):
            (event,) = struct.unpack_from("=H", self._monitor.recv_multipart()[0])
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._has_shaken_hands = True
                continue
            reason = _FAILURES[event][self._routes]
            if not self._routes:
                self._redial_at = min(self._redial_at, now + _REDIAL_AFTER)
            if event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL and self._has_shaken_hands:
                continue  # Our keys are known to work, so the network broke the handshake off.
            if now >= self._reported.get(reason, -math.inf) + _REPORT_EVERY:
                self._reported[reason] = now
                self.on_refusal(reason)
        if now >= self._redial_at:
            self._redial_at = math.inf
            self.redial()

    def _resolved(self, address: str) -> str:
        host, port = host_and_port(address)
        if host != "*" and ":" not in host:
            host = socket.gethostbyname(host)
        self._socket.ipv6 = ":" in host
        return f"tcp://{f'[{host}]' if ':' in host else host}:{port or '*'}"

    def _admit_only(self, keys: Keys) -> None:
        # This import is late because it loads asyncio, which is slow.
        from zmq.auth.thread import ThreadAuthenticator

        class Listed:
            def callback(self, domain: str, key: bytes) -> bool:
                return key in keys.allowed

        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", Listed())
        self._socket.curve_secretkey = keys.secret
        self._socket.curve_server = True


def wait_for_any(sources: Sequence[Socket | socket.socket], seconds: float) -> None:
    """Wait up to `seconds` for one of the sockets to have something to read."""
    raw = [x._socket if isinstance(x, Socket) else x for x in sources]
    zmq.zmq_poll([(x, _READABLE) for x in raw], int(seconds * 1000))


def listen(address: str, keys: Keys | None) -> Socket:
    """The fusion center's end of the link."""
    return Socket(zmq.ROUTER).keeping_identity().bind(address, keys)


def connect(
    address: str, keys: Keys | None, context: zmq.Context | None = None, identity: bytes = b""
) -> Socket:
    """A node's end of the link."""
    end = Socket(zmq.DEALER, MAX_BYTES_TO_NODE, context=context)
    return end.keeping_identity(identity).connect(address, keys)
