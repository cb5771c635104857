"""The sockets of one SoapyRemote stream, with its packets and its flow control.

A stream has a socket for samples and one for status reports, both TCP or both UDP. The end that
receives samples grants a window: it acknowledges a packet, and says how many more may follow.
"""

import contextlib
import select
import socket
import struct
from collections.abc import Callable, Mapping

import numpy as np

from hil.virtual.address import HOST
from hil.virtual.soapy.wire import RemoteError

END_BURST = 0x2  # the flag of a burst's last packet
OVERFLOW, NOT_SUPPORTED, UNDERFLOW = -4, -5, -7  # SoapySDR's codes

# The header holds the packet's bytes, its sequence number, its samples or a code, flags and a time.
_HEADER = struct.Struct(">IIiiq")
_WRAP = 2**32  # Sequence numbers wrap around here.
_OVERHEAD = 48 + _HEADER.size  # bytes of `remote:mtu` that are kept for IP, UDP and the header
_LARGEST_MTU = {"udp": 65000, "tcp": 2**22}  # bytes
_ACKS_PER_WINDOW = 8  # A client acknowledges so many times while it receives a window of packets.
_CONNECT_WAIT = 5.0  # s that a client gets to connect a TCP stream's sockets


class Packets:
    """The server's end of a stream. Samples are [channels, samples, 2], for I and Q.

    A method raises EOFError or OSError once the client has left or has sent something else than a
    packet.
    """

    def __init__(self, arguments: Mapping[str, str], channels: int, number: np.dtype) -> None:
        """Check the client's stream `arguments`. `number` is the type of an I or a Q."""
        self._protocol = arguments.get("remote:prot", "udp")
        if self._protocol not in _LARGEST_MTU:
            raise RemoteError("remote:prot must be tcp or udp")
        self._channels, self._number = channels, number
        self._sample_size = 2 * number.itemsize
        least, most = _OVERHEAD + channels * self._sample_size, _LARGEST_MTU[self._protocol]
        self._mtu = whole(arguments, "remote:mtu", 1500, least, most)
        # `capacity` is the most samples of each channel in a packet.
        self.capacity = (self._mtu - _OVERHEAD) // channels // self._sample_size
        self._sockets = contextlib.ExitStack()
        self._count = 0  # the packets that have been sent, or received
        self._acknowledged = 0  # the client's last acknowledgement, as a count of packets
        self._window = 0  # how many unacknowledged packets the client takes

    def connect(self, client_ports: tuple[str, str], announce: Callable[[str], None]) -> str:
        """Make the two sockets, and give the server's port.

        A UDP client has given its ports for samples and status. A TCP client connects twice to the
        port that is passed to `announce`.
        """
        try:
            if self._protocol == "udp":
                self._data, self._status = map(self._aim_at, client_ports)
            else:
                with socket.create_server((HOST, 0)) as listener:
                    listener.settimeout(_CONNECT_WAIT)
                    announce(str(listener.getsockname()[1]))
                    self._data, self._status = self._accept(listener), self._accept(listener)
        except (OSError, ValueError, OverflowError) as error:
            self._sockets.close()
            raise RemoteError(f"the stream's sockets could not be connected: {error}") from None
        self._status.setblocking(False)
        self._readable = select.poll()
        self._readable.register(self._data, select.POLLIN)
        return str(self._data.getsockname()[1])

    def _aim_at(self, port: str) -> socket.socket:
        udp = self._sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        udp.bind((HOST, 0))
        udp.connect((HOST, int(port)))
        return udp

    def _accept(self, listener: socket.socket) -> socket.socket:
        tcp = self._sockets.enter_context(listener.accept()[0])
        tcp.setblocking(True)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return tcp

    def interrupt(self) -> None:
        """Make a call that waits for the client in another thread fail, and all later calls too."""
        with contextlib.suppress(OSError):
            self._data.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._sockets.close()

    def report(self, code: int, flags: int = 0) -> None:
        """Send what `readStreamStatus` is to give. A client that never reads reports loses some."""
        first_channel = 0b1
        with contextlib.suppress(OSError):
            self._status.send(_HEADER.pack(_HEADER.size, first_channel, code, flags, 0))

    def send(self, samples: np.ndarray) -> None:
        """Send at most `capacity` samples, as soon as the client's window allows."""
        # Every channel but the last takes up its whole share of the packet.
        *firsts, last = (row.tobytes() for row in samples.astype(self._number, copy=False))
        padded = [row.ljust(self.capacity * self._sample_size, b"\0") for row in firsts]
        self._send(samples.shape[1], b"".join([*padded, last]))

    def send_code(self, code: int) -> None:
        """Send a packet without samples, for which `readStream` returns `code`."""
        self._send(code, b"")

    def acknowledges_every(self) -> int:
        """Give the number of packets that the client takes between two acknowledgements."""
        while not self._window:
            self._read_acknowledgement()
        return max(1, self._window // _ACKS_PER_WINDOW)

    def wait_for_reader(self) -> None:
        """Wait until the client has read all samples that were sent, and has called for more.

        A client acknowledges a packet when it takes the packet from its socket, which is before
        it has worked on the samples. Empty packets are therefore sent after the samples, up to the
        next packet that the client will acknowledge. Each makes `readStream` return 0.
        """
        every = self.acknowledges_every()
        for _ in range(every - self._count % every):
            self.send_code(0)
        while self._in_flight():
            self._read_acknowledgement()

    def _send(self, count: int, data: bytes) -> None:
        while self._in_flight() >= self._window:
            self._read_acknowledgement()
        header = _HEADER.pack(_HEADER.size + len(data), self._count % _WRAP, count, 0, 0)
        self._data.sendall(header + data)
        self._count += 1

    def _in_flight(self) -> int:
        return (self._count - self._acknowledged) % _WRAP

    def _read_acknowledgement(self) -> None:
        self._acknowledged, window, _, _ = self._read()
        self._window = max(window, 0)

    def grant(self, packets: int) -> None:
        """Let the client send so many packets beyond those that have been received."""
        self._data.sendall(_HEADER.pack(_HEADER.size, self._count % _WRAP, packets, 0, 0))

    def arrives_within(self, seconds: float) -> bool:
        """Whether `receive` has something to read within that time."""
        return bool(self._readable.poll(1e3 * seconds))

    def receive(self) -> tuple[np.ndarray, int]:
        """Wait for the client's next packet, and give its samples and its flags."""
        sequence, count, flags, data = self._read()
        starts = [channel * self.capacity * self._sample_size for channel in range(self._channels)]
        if not 0 <= count <= self.capacity or len(data) < starts[-1] + count * self._sample_size:
            raise EOFError
        self._count = sequence + 1
        rows = [np.frombuffer(data, self._number, 2 * count, start) for start in starts]
        return np.stack(rows).reshape(self._channels, count, 2), flags

    def _read(self) -> tuple[int, int, int, bytes]:
        """Read a packet, and give its sequence number, its count, its flags and its data."""
        is_udp = self._protocol == "udp"
        packet = self._data.recv(self._mtu) if is_udp else self._read_exactly(_HEADER.size)
        if len(packet) < _HEADER.size:
            raise EOFError
        length, sequence, count, flags, _ = _HEADER.unpack_from(packet)
        if not _HEADER.size <= length <= self._mtu:
            raise EOFError
        data = packet[_HEADER.size :] if is_udp else self._read_exactly(length - _HEADER.size)
        return sequence, count, flags, data

    def _read_exactly(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (piece := self._data.recv(count - len(data))):
                raise EOFError
            data += piece
        return data


def whole(arguments: Mapping[str, str], key: str, default: int, least: int, most: int) -> int:
    """Give one of a client's `arguments` as a whole number in a range, or raise RemoteError."""
    text = arguments.get(key, str(default))
    if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
        raise RemoteError(f"{key} must be a whole number from {least} to {most}, not {text!r}")
    return int(text)
