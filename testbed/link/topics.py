"""A published feed with several topics on one address. A message's first byte is its topic."""

import struct
from collections import Counter

import zmq

from testbed.link.sockets import Socket

_HEARD = 1024  # the most bytes in a reader's message: a subscription, or CURVE's handshake
_REFUSALS = (zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
_BROKEN_OFF = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
# This many interrupted handshakes in a row count as a refusal. A publisher that exits interrupts
# only one, whereas a wrong key interrupts them all.
_MOST_BROKEN_OFF = 3


class Publisher(Socket):
    """The feed's sending end. A reader that subscribes to everything gets only `default`.

    A topic can therefore be added without confusing the readers that do not know it.
    """

    def __init__(self, default: bytes, queue: int) -> None:
        super().__init__(zmq.XPUB, _HEARD, queue)
        self._socket.setsockopt(zmq.XPUB_MANUAL, 1)
        self._default = default
        self.readers = Counter[bytes]()  # the number of readers of each topic

    def admit(self) -> set[bytes]:
        """Act on the subscriptions that have come, and give the topics that have a new reader."""
        new = set()
        # ZeroMQ applies `subscribe` to the reader that sent the last request, so each request is
        # handled before the next is read.
        while self.wait(0):
            request = self._socket.recv_multipart()[0]
            topic = request[1:2] or self._default
            if request[:1] == b"\x01":
                self._socket.subscribe(request[1:] or topic)
                self.readers[topic] += 1
                new.add(topic)
            elif request[:1] == b"\x00":
                self._socket.unsubscribe(request[1:] or topic)
                self.readers[topic] = max(0, self.readers[topic] - 1)
        return new


class Reader(Socket):
    """The feed's receiving end, subscribed to `topics`."""

    def __init__(self, topics: list[bytes], most_bytes: int, queue: int) -> None:
        super().__init__(zmq.SUB, most_bytes, queue)
        self._socket.unsubscribe(b"")
        for topic in topics:
            self._socket.subscribe(topic)
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _BROKEN_OFF
        self._events = self._open_monitor(events | sum(_REFUSALS))
        self.connected = self.refused = False
        self._broken_off = 0

    def look(self) -> None:
        """Bring `connected` and `refused` up to date."""
        while self._events.poll(0):
            (event,) = struct.unpack_from("=H", self._events.recv_multipart()[0])
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self.connected:
                self._broken_off = 0
            elif event == _BROKEN_OFF:
                self._broken_off += 1
            self.refused |= event in _REFUSALS or self._broken_off >= _MOST_BROKEN_OFF

    def close(self, linger: bool = True) -> None:
        self._socket.disable_monitor()
        self._events.close(0)
        super().close(linger)
