"""A device's sample buffer, which several connections may share unless it is cyclic."""

import errno
import threading
from collections.abc import Callable

import numpy as np

from hil.virtual.tree import Refused

LARGEST_BLOCK = 64 * 2**20  # bytes
POOL = 256 * 2**20  # bytes, for all the blocks of a buffer
MOST_BUFFERS = 64  # the kernel silently reduces a larger number to this
BUSY_WAIT = 0.05  # s, for the previous buffer to close
BOTH = 0b11  # the mask of I and Q


def sample_size(mask: int) -> int:
    """Give the bytes of one sample of the channels in `mask`."""
    return 4 if mask == BOTH else 2


def to_wire(iq: np.ndarray, mask: int) -> bytes:
    """int16 [n, 2] to the bytes of the channels in `mask`."""
    return (iq if mask == BOTH else iq[:, mask - 1]).astype("<i2", copy=False).tobytes()


def from_wire(data: bytes, mask: int) -> np.ndarray:
    """The reverse of `to_wire`. A channel that is not in `mask` is zero."""
    values = np.frombuffer(data, "<i2")
    if mask == BOTH:
        return values.reshape(-1, 2)
    iq = np.zeros((len(values), 2), np.int16)
    iq[:, mask - 1] = values
    return iq


class Stream:
    """A device's stream, which counts the connections that have it open.

    It calls `start(samples, buffers, cyclic)` when the first connection opens it, and `stop()` when
    the last closes it.
    """

    def __init__(
        self, output: bool, start: Callable[[int, int, bool], None], stop: Callable[[], None]
    ) -> None:
        self.output = output
        self.cyclic = False
        self.samples = 0  # in a block
        self._start = start
        self._stop = stop
        self.buffers = 4  # The count stays in force after the program that set it has ended.
        self._users = 0
        self._changed = threading.Condition()

    def set_buffers(self, count: int) -> None:
        if count < 1:
            raise Refused
        with self._changed:
            if self._becomes_free():  # during a stream iiod ignores the count, with no error
                self.buffers = min(count, MOST_BUFFERS)

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        if samples < 1 or not 0 < mask <= BOTH:
            raise Refused
        if samples * 4 > LARGEST_BLOCK:
            raise Refused(errno.ENOMEM)
        with self._changed:
            if (cyclic or self.cyclic) and not self._becomes_free():
                raise Refused(errno.EBUSY)
            if not self._users:
                self._start(samples, min(self.buffers, POOL // max(4 * samples, 4096)), cyclic)
                self.samples, self.cyclic = samples, cyclic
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
