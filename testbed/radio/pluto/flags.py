"""The sticky underflow and overflow bits of the FPGA's status register.

Each exchange with the register takes about 0.5 ms over USB, so none may delay a block.
`FlagWatcher` makes the exchanges one at a time, on a thread of its own.
"""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum, auto
from typing import Any

from testbed.radio.interface import poll_blocks
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.failures import is_refusal

STATUS = 0x80000088
UNDERFLOW = 0x1  # the underflow bit of the DAC core's status register
OVERFLOW = 0x4  # the overflow bit of the ADC core's status register
READDRESS = 32  # reads after which the register's address is written again
_AFTER_LATE = 2  # blocks for which the flag is not polled after a block came late
_TIMED_READS = 8
# A radio that takes over this many seconds to read an attribute is taken to be as slow as USB.
_SLOW_ATTRIBUTE = 0.25e-3


class _Next(Enum):
    """The next exchange with the status register."""

    ADDRESS = auto()  # Select the register; the radio remembers the address.
    READ = auto()
    # Select the register again to confirm a set bit, as another program may have selected a
    # different register.
    READDRESS = auto()
    CONFIRM = auto()
    CLEAR = auto()
    VERIFY = auto()  # Check that the bit has cleared, as a stuck bit means nothing.


class Flag:
    """One status bit. The bit is only a hint, so it reads as clear on a radio that lacks it."""

    def __init__(self, connection: Connection, device: Any, bit: int, name: str) -> None:
        self._connection, self._bit, self._name = connection, bit, name
        self._register = device.debug_attrs.get("direct_reg_access")
        self._next, self._reads, self._refused = _Next.CLEAR, 0, False
        self.take()  # A first read warns at the start if the register is missing.

    @property
    def pressing(self) -> bool:
        """Whether a set bit is being confirmed or cleared."""
        return self._next in (_Next.READDRESS, _Next.CONFIRM, _Next.CLEAR) and not self._refused

    def forget(self) -> None:
        """Clear the bit next, and report nothing until it has read clear."""
        self._next = _Next.CLEAR

    def take(self) -> bool:
        """Give whether the status bit was set, and clear it. This waits for up to six register
        accesses."""
        if self._next is _Next.ADDRESS:
            self.exchange()
        was_set = self.exchange()
        while self.pressing:
            was_set |= self.exchange()
        if self._next is _Next.VERIFY:
            self.exchange()
        return was_set and self._next is _Next.READ

    def exchange(self) -> bool:
        """Make the next access to the status register, and say whether it has shown the bit to be
        newly set."""
        with self._connection.talking(f"read the {self._name} flag", beside_stream=True):
            try:
                if self._register is not None:
                    self._refused = False
                    return self._exchange()
            except (OSError, ValueError) as error:
                if isinstance(error, OSError) and not is_refusal(error):
                    raise
            self._refused = True  # the next poll asks again
            self._connection.warn(
                f"the {self._name} flag cannot be read; slips show only in the pilots"
            )
            return False

    def _exchange(self) -> bool:
        step = self._next
        if step is _Next.CLEAR:
            self._register.value, self._next = f"{STATUS:#x} {self._bit:#x}", _Next.VERIFY
        elif step is _Next.ADDRESS:
            self._register.value, self._next = str(STATUS), _Next.READ
        elif step is _Next.READDRESS:
            self._register.value, self._next = str(STATUS), _Next.CONFIRM
        elif int(self._register.value, 0) & self._bit:
            self._next = _Next.READDRESS if step is _Next.READ else _Next.CLEAR
            return step is _Next.CONFIRM
        else:
            self._reads = self._reads + 1 if step is _Next.READ else 1
            self._next = _Next.READ if self._reads % READDRESS else _Next.ADDRESS
        return False


class FlagWatcher:
    """Polls a flag on a thread beside a stream, paced by the blocks and not the wall clock."""

    def __init__(self, flag: Flag, block_duration: float) -> None:
        self._flag, self._every = flag, poll_blocks(block_duration)
        self._thread = ThreadPoolExecutor(1, "pluto-flag")
        # The polling thread is started now, because starting it during a stream would delay a
        # block.
        self._thread.submit(lambda: None).result()
        self._exchange: Future[bool] | None = None
        self._was_set = False
        self._wait = self._since = 0  # blocks until the next register access, and since the last
        self._last_block, self._usual_gap = 0.0, block_duration

    def begin(self, blocks: int) -> None:
        """Start on a new stream: wait `blocks` blocks, then clear the flag that idle time set."""
        self.rest()
        self._flag.forget()
        self._was_set, self._wait, self._since = False, blocks, 0
        self._last_block = time.monotonic()

    def block_passed(self) -> None:
        """Note that a block has passed, and start an access to the status register if one is due.
        This never waits, but raises the error of the previous access."""
        now = time.monotonic()
        gap, self._last_block = now - self._last_block, now
        late = gap > 2 * self._usual_gap
        self._usual_gap += 0.1 * (min(gap, 4 * self._usual_gap) - self._usual_gap)
        if self._exchange:
            if not self._exchange.done():
                return
            done, self._exchange = self._exchange, None
            self._was_set |= done.result()
            self._wait = 1 if self._flag.pressing else self._every
        self._wait, self._since = self._wait - 1, self._since + 1
        if late and self._since <= self._every + _AFTER_LATE:
            # After a late block the queue is low, so USB is left to the stream for a while.
            self._wait = max(self._wait, _AFTER_LATE)
        if self._wait <= 0:
            self._exchange, self._since = self._thread.submit(self._flag.exchange), 0

    def take(self) -> bool:
        """Whether the flag has been seen set since the last call. Never waits."""
        was_set, self._was_set = self._was_set, False
        return was_set

    def rest(self) -> None:
        """Wait until no access to the status register is under way."""
        if self._exchange:
            done, self._exchange = self._exchange, None
            done.result()


def attribute_time(connection: Connection) -> float:
    """Seconds for a read of an attribute: the least of a few, as the host can stall."""
    with connection.talking("read an attribute"):
        attribute = connection.phy.find_channel("altvoltage0", True).attrs["frequency"]
        times = []
        for _ in range(_TIMED_READS):
            start = time.perf_counter()
            _ = attribute.value
            times.append(time.perf_counter() - start)
    return min(times)


def is_slow(connection: Connection) -> bool:
    """Whether the radio's transfers take as long as USB's, so that overlapping them pays.

    An emulator that answers at once may wait for its client, and an overlapped transfer would then
    advance its air before the client's work is done.
    """
    on_usb = connection.address.uri.startswith("usb:")
    return on_usb or attribute_time(connection) > _SLOW_ATTRIBUTE
