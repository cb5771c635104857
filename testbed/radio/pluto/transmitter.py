"""A Pluto as a transmitter."""

import functools
import time
from collections.abc import Callable
from queue import SimpleQueue
from statistics import median

import numpy as np

from testbed.arrays import Complex
from testbed.experiment.schema import Air
from testbed.radio.driver import Side
from testbed.radio.pluto import configure, power
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.flags import UNDERFLOW, Flag, FlagWatcher, attribute_time, is_slow
from testbed.radio.pluto.radio import PlutoRadio
from testbed.radio.pluto.worker import Call, Worker

DAC_LEVELS = 2048  # the DAC's levels on each side of zero
DAC_STEP = 16  # the DAC's step in int16 units, since it takes the top 12 of 16 bits
UNDER_WAY = 2  # The radio is surely transmitting a stream once this many blocks are written.
_WINDOW = 32  # the number of blocks between decisions on whether to send them from a thread
# Blocks are sent from a thread once making and sending one takes over the share `_BEGIN` of a
# block's duration, and directly again once that falls below `_END`.
# The thread is not used all the time, because it adds a block to the feedback delay.
_BEGIN, _END = 0.8, 0.7
_USUAL_WORK = 5e-4  # seconds assumed for making a block, until that has been measured
_LAST_PUSH = 0.1  # seconds that closing waits for a block that is still being sent


def to_dac(block: Complex) -> Complex:
    """Scale samples of full scale 1 to int16 values on the DAC's steps, rounded and clipped.

    The result is still complex64. pyadi's own cast would truncate and wrap.
    """
    parts = np.ascontiguousarray(block, np.complex64).view(np.float32)
    parts = parts.clip(-1.0, 1.0 - 1.0 / DAC_LEVELS)
    parts[np.isnan(parts)] = 0.0
    parts *= DAC_LEVELS
    np.rint(parts, out=parts)
    parts *= DAC_STEP
    return parts.view(np.complex64)


def _push(connection: Connection, samples: Complex, under_way: Callable[[], None]) -> None:
    """Copy a block into the transmit buffer and send it, as pyadi's `tx` does.

    `under_way` is called between the copying and the sending.
    """
    with connection.talking("transmit"):
        buffer = connection.sdr._txbuf
        buffer.write(bytearray(samples.view(np.float32).astype("<i2")))
        under_way()
        buffer.push()


class PlutoTx(PlutoRadio):
    """Sends blocks of samples through a Pluto. `label`, such as "node door", names the radio in
    messages.

    With `background`, a thread polls the underflow flag. `underflowed` then never waits for the
    radio, and tells of an underflow a few blocks after it. With `overlap`, on a radio that is slow
    to answer and blocks that are short, `write` may return while a thread still sends its block.
    """

    def __init__(
        self,
        uri: str,
        air: Air,
        gain_db: float,
        label: str = "",
        background: bool = False,
        overlap: bool = False,
        side: Side = Side.BOTH,
    ) -> None:
        self._pusher: Pusher | None = None

        def set_up(connection: Connection) -> None:
            self._gain = configure.configure_tx(connection, air, float(gain_db))
            self._flag = Flag(connection, connection.dac, UNDERFLOW, "underflow")
            # The transmitter is powered down again, because the calibration has woken the TX LO.
            power.power_down(connection)
            power.guard_against_signals(connection)
            if overlap and is_slow(connection):
                push = functools.partial(_push, connection)
                self._pusher = Pusher(push, air.tx_buffers, air.block / air.sample_rate)

        super().__init__(uri, air, label, set_up, transmits=True, side=side)
        self._buffers = air.tx_buffers
        self._watcher = FlagWatcher(self._flag, air.block / air.sample_rate) if background else None
        self._written = 0  # the number of blocks written in this stream

    def write(self, block: Complex) -> None:
        if block.shape != (self._block,):
            raise ValueError(f"a block has {self._block} samples, not the shape {block.shape}")
        samples = to_dac(block)
        if self._written == 0:
            if self._watcher:
                self._watcher.begin(max(self._buffers, UNDER_WAY))
            power.power_up(self._connection, self._gain)
        if self._pusher and self._written:
            self._pusher(samples)
        else:
            with self._connection.talking("transmit"):
                self._connection.sdr.tx(samples)
        self._written += 1
        if self._watcher:
            self._watcher.block_passed()
        elif self._written == UNDER_WAY:
            # The underflow flag is cleared, because the idle time before the stream has set it.
            self._flag.forget()
            self._flag.take()

    def underflowed(self) -> bool:
        return self._written >= UNDER_WAY and (self._watcher or self._flag).take()

    def power_down(self) -> None:
        self._written = 0
        if self._pusher:
            self._pusher.end()
        if self._watcher:
            self._watcher.rest()
        power.power_down(self._connection)
        self._connection.free_buffers()

    def close(self) -> None:
        if self._pusher:
            self._pusher.linger()
        super().close()

    def usb_times(self) -> tuple[float, float]:
        """Measure the seconds that reading an attribute takes, and those that transferring a block
        takes.

        The blocks are zeros, sent with the LO off.
        """
        self.power_down()
        zeros, times = np.zeros(self._block, np.complex64), []
        with self._connection.talking("transmit"):
            self._connection.sdr.tx(zeros)  # The first block opens the buffer, and is not timed.
            # Only as many blocks are timed as fit the radio's queue, so that none waits for a free
            # buffer.
            for _ in range(max(1, self._buffers - 2)):
                start = time.perf_counter()
                self._connection.sdr.tx(zeros)
                times.append(time.perf_counter() - start)
        self.power_down()
        return attribute_time(self._connection), float(np.median(times))


# A Push is a function that sends a block to the radio, waiting for a free buffer if need be. It
# calls its second argument just before libiio takes over.
Push = Callable[[Complex, Callable[[], None]], None]


def _push_and_tell(push: Push, samples: Complex, under_way: SimpleQueue[None]) -> None:
    """Send a block, and put an item into `under_way` once the sending has begun or has failed."""
    try:
        push(samples, lambda: under_way.put(None))
    finally:
        under_way.put(None)


class Pusher:
    """Sends a stream's blocks. If making a block and transferring it together take most of the
    block's duration, the transfer moves to a thread, so that the two overlap."""

    def __init__(self, push: Push, buffers: int, duration: float) -> None:
        """Send through `push`, to a radio with `buffers` kernel buffers of `duration` seconds
        each."""
        self.overlaps = False
        self._push, self._duration = push, duration
        # `_unhindered` is how many of a stream's first blocks can be sent without waiting for a
        # free buffer.
        self._unhindered = max(1, buffers - 2)
        self._thread = Worker("pluto-push")
        self._pending: Call[None] | None = None
        self._transfers: list[float] = []  # the seconds that sending each of the first blocks took
        self._works: list[float] = []
        self._periods: list[float] = []
        self._returned = 0.0

    def __call__(self, samples: Complex) -> None:
        """Send one block of a stream, other than its first.

        An error that is raised may come from sending the previous block.
        """
        called = time.perf_counter()
        if self.overlaps:
            # The caller waits until the thread has begun to send the block. Otherwise the caller's
            # work would hold the GIL and delay the sending.
            under_way: SimpleQueue[None] = SimpleQueue()
            coming = self._thread.submit(lambda: _push_and_tell(self._push, samples, under_way))
            before, self._pending = self._pending, coming
            under_way.get()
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
        # Whether to send from a thread is decided against the measured time between blocks, and not
        # the nominal one, because an emulated radio may run slow.
        if len(self._periods) == _WINDOW:
            self._decide(median(self._works), median(self._periods))

    def end(self) -> None:
        """Wait until the stream's last block has been sent, and prepare for a new stream."""
        self.overlaps, self._transfers = False, []
        self._finish()

    def linger(self) -> None:
        """Wait briefly for a block that is still being sent. Never raises."""
        if self._pending:
            self._pending.wait(_LAST_PUSH)

    def _decide(self, work: float, period: float) -> None:
        self.overlaps = min(self._transfers) + work > (_END if self.overlaps else _BEGIN) * period
        self._works, self._periods = [], []

    def _finish(self) -> None:
        if self._pending:
            pending, self._pending = self._pending, None
            pending.result()
