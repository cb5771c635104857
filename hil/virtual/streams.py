"""A virtual Pluto's streams of samples. Several connections may share one, unless it is cyclic."""

import errno
import threading
from collections.abc import Callable

import numpy as np

from hil.virtual.tree import Refused

LARGEST_BLOCK = 64 * 2**20  # bytes in the largest block of a stream
POOL = 256 * 2**20  # the most bytes in all the kernel buffers of one stream
MOST_BUFFERS = 64  # the most kernel buffers; a larger count is silently reduced to this
BUSY_WAIT = 0.05  # s to wait for the previous buffer to close before answering "busy"


def _enabled(mask: int) -> list[int]:
    """The numbers of the channels in `mask`. Channels 0 to 3 are I1, Q1, I2 and Q2."""
    return [number for number in range(mask.bit_length()) if mask >> number & 1]


def sample_size(mask: int) -> int:
    """Give the bytes of one sample of the channels in `mask`."""
    return 2 * mask.bit_count()


def to_wire(iq: np.ndarray, mask: int) -> bytes:
    """Give the bytes of the channels in `mask`, from int16 [samples, channels]."""
    chosen = iq if mask.bit_count() == iq.shape[1] else iq[:, _enabled(mask)]
    return chosen.astype("<i2", copy=False).tobytes()


def from_wire(data: bytes, mask: int) -> np.ndarray:
    """Give the first transmitter's I and Q as int16 [samples, 2], from the channels in `mask`.

    A channel that is not in `mask` is zero. The second transmitter is not on the air.
    """
    values = np.frombuffer(data, "<i2").reshape(-1, mask.bit_count())
    if mask == 0b11:
        return values
    iq = np.zeros((len(values), 4), np.int16)
    iq[:, _enabled(mask)] = values
    return np.ascontiguousarray(iq[:, :2])


class Stream:
    """One direction's stream of samples in a virtual Pluto, which several connections may have
    open.

    `ports` is the number of receivers or transmitters, each with an I and a Q channel. The stream
    calls `start(samples, buffers, cyclic, ports in use)` when the first connection opens it, and
    `stop()` when the last closes it.
    """

    def __init__(
        self,
        output: bool,
        ports: int,
        start: Callable[[int, int, bool, int], None],
        stop: Callable[[], None],
    ) -> None:
        self.output = output
        self.cyclic = False
        self._ports, self._ports_in_use = ports, 0
        self._start = start
        self._stop = stop
        self.buffers = 4  # the kernel's buffer count, which outlasts the program that set it
        self._users = 0
        self._changed = threading.Condition()

    def set_buffers(self, count: int) -> None:
        if count < 1:
            raise Refused
        with self._changed:
            if self._becomes_free():  # While the stream is open, iiod silently ignores a new count.
                self.buffers = min(count, MOST_BUFFERS)

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        """Open the stream for one more connection, with blocks of `samples` samples of the channels
        in `mask`."""
        ports = (mask.bit_length() + 1) // 2
        if samples < 1 or not 0 < ports <= self._ports:
            raise Refused
        if (size := 4 * ports * samples) > LARGEST_BLOCK:
            raise Refused(errno.ENOMEM)
        with self._changed:
            if (cyclic or self.cyclic) and not self._becomes_free():
                raise Refused(errno.EBUSY)
            if ports > self._ports_in_use and not self._becomes_free():
                # A second receiver or transmitter cannot be added to a running stream.
                raise Refused(errno.EBUSY)
            if not self._users:
                self._start(samples, min(self.buffers, POOL // max(size, 4096)), cyclic, ports)
                self.cyclic, self._ports_in_use = cyclic, ports
            self._users += 1

    def close(self) -> None:
        with self._changed:
            self._users -= 1
            if not self._users:
                self.cyclic = False
                self._changed.notify_all()
                self._stop()

    def _becomes_free(self) -> bool:
        return self._changed.wait_for(lambda: not self._users, BUSY_WAIT)
