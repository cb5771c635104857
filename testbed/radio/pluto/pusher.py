"""Pushes a stream's blocks, and overlaps a push with the making of the next block when it must.

The overlap adds a block to the feedback delay. So it is used only while a transfer and the
caller's work, one after the other, would leave too little of a block's time to refill the queue.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from statistics import median

from testbed.arrays import Complex

_WINDOW = 32  # blocks between decisions
_BEGIN, _END = 0.8, 0.7  # shares of a block's time, at which the overlap begins and ends
_USUAL_WORK = 5e-4  # s to make a block, until it has been measured
_LAST_PUSH = 0.1  # s that closing waits for a push that is under way

# Sends a block and waits for a free buffer. It calls back just before libiio takes over.
Push = Callable[[Complex, Callable[[], None]], None]


class Pusher:
    def __init__(self, push: Push, buffers: int, duration: float) -> None:
        """The radio has `buffers` blocks, and each lasts `duration` seconds."""
        self.overlaps = False
        self._push, self._duration = push, duration
        self._unhindered = max(1, buffers - 2)  # pushes after the first, none of which waits
        self._thread = ThreadPoolExecutor(1, "pluto-push")
        self._thread.submit(int).result()  # starting a thread takes too long for a stream
        self._pending: Future[None] | None = None
        self._transfers: list[float] = []  # s, as are the rest
        self._works: list[float] = []
        self._periods: list[float] = []
        self._returned = 0.0

    def __call__(self, samples: Complex) -> None:
        """For every block of a stream but the first. An error may be that of the block before."""
        called = time.perf_counter()
        if self.overlaps:
            # Were the caller let go any sooner, its work would keep the interpreter from the push.
            under_way = threading.Event()
            coming = self._thread.submit(self._push, samples, under_way.set)
            coming.add_done_callback(lambda _: under_way.set())
            before, self._pending = self._pending, coming
            under_way.wait()
            if before:
                before.result()
        else:
            self._finish()
            self._push(samples, lambda: None)
        last, self._returned = self._returned, time.perf_counter()
        if len(self._transfers) < self._unhindered:
            self._transfers.append(self._returned - called)
            if len(self._transfers) == self._unhindered:
                self._decide(_USUAL_WORK, self._duration)
            return
        self._works.append(called - last)
        self._periods.append(self._returned - last)
        if len(self._periods) == _WINDOW:  # as measured, since an emulator's clock may be slow
            self._decide(median(self._works), median(self._periods))

    def end(self) -> None:
        """Wait for the stream's last push."""
        self.overlaps, self._transfers = False, []
        self._finish()

    def linger(self) -> None:
        """Give a push that is under way a moment to end. Never raises."""
        if self._pending:
            wait([self._pending], _LAST_PUSH)

    def _decide(self, work: float, period: float) -> None:
        self.overlaps = min(self._transfers) + work > (_END if self.overlaps else _BEGIN) * period
        self._works, self._periods = [], []

    def _finish(self) -> None:
        if self._pending:
            pending, self._pending = self._pending, None
            pending.result()
