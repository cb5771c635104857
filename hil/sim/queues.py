"""A simulated radio's transmit and receive queues. Positions count the radio's own samples."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Generic, TypeVar

import numpy as np

from testbed.arrays import Complex

Block = TypeVar("Block")
_START = itemgetter(0)


@dataclass(frozen=True)
class Gap:
    """An injected slip: a number of samples that a radio's stream loses or is delayed by."""

    index: int  # the sample index; the slip happens at the first block boundary from there on
    samples: int
    flag: bool


class TxQueue:
    """A radio's transmit queue. When it runs dry, zeros play and all later blocks are late."""

    def __init__(self, least_on_host: int = 0, in_radio: int = 0) -> None:
        """Make an empty queue.

        The computer's side of it holds at least `least_on_host` samples, however few buffers are
        asked for, and the radio itself holds `in_radio` more.
        """
        self._least_on_host, self._in_radio = least_on_host, in_radio
        self.open = False
        self.end = 0  # the index after the last queued sample
        self.gaps: deque[Gap] = deque()
        self._blocks: deque[tuple[int, Complex]] = deque()
        self._ends: deque[int] = deque()
        self._loop: tuple[int, Complex] | None = None
        self._cyclic = False
        self._flag = True  # the underflow flag, which is also set while the radio is idle
        self._unflagged = False

    def start(self, buffers: int, cyclic: bool = False) -> None:
        """Open the transmit queue with that many kernel buffers. A `cyclic` queue repeats one
        block."""
        self.open, self._cyclic, self._ends = True, cyclic, deque(maxlen=buffers)

    def stop(self, now: int) -> None:
        """Close the queue, and discard the samples that have not been played by the index `now`."""
        self.open, self._loop, self.end = False, None, min(self.end, now)
        self._blocks = deque((at, x[: now - at]) for at, x in self._blocks if at < now)

    @property
    def streaming(self) -> bool:
        return self.open and not self._cyclic

    def stall(self) -> int | None:
        """If an injected underflow is due, give the sample index until which the next block is held
        back.

        Otherwise give None.
        """
        if not (self._ends and self.gaps and self.gaps[0].index <= self.end):
            return None
        gap = self.gaps.popleft()
        self._unflagged = not gap.flag
        return self.end + gap.samples

    def push(self, samples: Complex, now: int) -> int:
        """Queue a block that arrives at the sample index `now`, and give the index at which a
        buffer is free again.
        """
        if self._cyclic:
            self._loop = (now, samples)
            return now
        self._flag |= now > self.end and not self._unflagged
        self._unflagged = False
        start = max(now, self.end)
        self.end = start + len(samples)
        self._blocks.append((start, samples))
        self._ends.append(self.end)
        if len(self._ends) != self._ends.maxlen:
            return now
        return max(now, min(self._ends[0], self.end - self._least_on_host) - self._in_radio)

    def underflowed(self, now: int) -> bool:
        """Whether the underflow flag reads as set at the sample index `now`."""
        return self._flag or (self._loop is None and now > self.end)

    def clear_flag(self) -> None:
        self._flag = False

    def played(self, first: int, end: int) -> Complex:
        """Give the samples that went to the DAC from index `first` up to `end`."""
        pieces, reached = [], first
        start = max(bisect_right(self._blocks, first, key=_START) - 1, 0)
        for at, samples in islice(self._blocks, start, None):
            if at >= end:
                break
            if at > reached:
                pieces.append(np.zeros(at - reached, np.complex64))
                reached = at
            pieces.append(samples[reached - at : end - at])
            reached += len(pieces[-1])
        if reached < end:
            pieces.append(np.zeros(end - reached, np.complex64))
        out = np.concatenate(pieces)
        if self._loop is not None:
            at, samples = self._loop
            since = min(max(first, at), end)
            out[since - first :] = samples[np.arange(since - at, end - at) % len(samples)]
        return out

    def idle(self, first: int, end: int) -> Iterator[slice]:
        """Yield a slice for each stretch between the sample indices `first` and `end` in which the
        queue was empty.

        The slices count from `first`.
        """
        if self._loop is not None:
            end = min(end, self._loop[0])
        reached = first
        start = max(bisect_right(self._blocks, first, key=_START) - 1, 0)
        for at, samples in islice(self._blocks, start, None):
            if at >= end:
                break
            if at > reached:
                yield slice(reached - first, at - first)
            reached = max(reached, at + len(samples))
        if reached < end:
            yield slice(reached - first, end - first)

    def forget(self, index: int) -> None:
        """Drop the blocks that finished playing before the sample `index`."""
        while self._blocks and self._blocks[0][0] + len(self._blocks[0][1]) < index:
            self._blocks.popleft()


class RxQueue(Generic[Block]):
    """A radio's receive queue. While no buffer is free, new samples are dropped."""

    def __init__(self) -> None:
        self.open = False
        self.block = 0
        self.next = 0  # the next sample index to be captured or dropped
        self.captured = 0  # how many samples the block being filled has so far
        self.overflowed = False
        self.waiting = False  # whether the reader is waiting, which frees the buffer that it held
        self.gaps: deque[Gap] = deque()
        self.ready: deque[Block] = deque()
        self._buffers = 0
        # `_transfer` is the number of samples in a USB transfer, and `_origin` a sample index at
        # which one began.
        self._transfer, self._origin = 1, 0

    def start(self, block: int, buffers: int, now: int, transfer: int = 1) -> None:
        """Open the receive queue at index `now`. USB brings `transfer` samples at a time."""
        self.open, self.block, self.next = True, block, now
        self._buffers = buffers + transfer // block
        self._transfer, self._origin = transfer, now
        self.captured, self.waiting = 0, False
        self.ready.clear()

    def stop(self) -> None:
        self.open = False
        self.ready.clear()

    def block_end(self) -> int:
        """The index at which the block being filled is complete."""
        while not self.captured and self.gaps and self.gaps[0].index <= self.next:
            gap = self.gaps.popleft()
            self.next += gap.samples
            self._origin += gap.samples
            self.overflowed |= gap.flag
        return self.next + self.block - self.captured

    def transfer_end(self, index: int) -> int:
        """Give the sample index at which all samples before `index` have reached the computer,
        which is the end of their USB transfer.
        """
        return index + (self._origin - index) % self._transfer

    def has_room(self, now: int) -> bool:
        """Whether a buffer is free. If none is, the samples up to `now` are dropped."""
        if self.captured or len(self.ready) < self._buffers - 1 + self.waiting:
            return True
        if now > self.next:
            self.next, self.overflowed = now, True
        return False
