"""The sticky underflow and overflow bits of the FPGA's status register.

Each exchange with the register takes about 0.5 ms over USB, so none may delay a block.
`FlagWatcher` makes the exchanges one at a time, on a thread of its own.
"""

import time
from enum import Enum, auto
from typing import Any

from testbed.radio.interface import poll_blocks
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.failures import is_refusal
from testbed.radio.pluto.worker import Call, Worker

STATUS = 0x80000088
UNDERFLOW = 0x1  # the underflow bit of the DAC core's status register
OVERFLOW = 0x4  # the overflow bit of the ADC core's status register
READDRESS = 32  # The status register's address is selected again after this many reads.
_AFTER_LATE = 2  # The status register is not polled for this many blocks after a late one.
_TIMED_READS = 8
# A radio that takes over this many seconds to read an attribute is taken to be as slow as USB.
_SLOW_ATTRIBUTE = 0.25e-3


class _Next(Enum):
    """The next access to make to the FPGA's status register, in the sequence that reads, confirms
    and clears a flag.
    """

    ADDRESS = auto()  # Select the status register. The radio keeps the address for later reads.
    READ = auto()
    # READDRESS selects the status register again before a set bit is confirmed, because another
    # program may have selected a different register.
    READDRESS = auto()
    CONFIRM = auto()
    CLEAR = auto()
    VERIFY = auto()  # Check that the bit has cleared, because a bit that is stuck shows nothing.


class Flag:
    """The underflow or overflow bit of the FPGA's status register.

    A run can do without it, so it reads as clear on a radio that lacks the register.
    """

    def __init__(self, connection: Connection, device: Any, bit: int, name: str) -> None:
        self._connection, self._bit, self._name = connection, bit, name
        self._register = device.debug_attrs.get("direct_reg_access")
        self._next, self._reads, self._refused = _Next.CLEAR, 0, False
        # The flag is read once now, so that the warning of a missing register comes at the start.
        self.take()

    @property
    def pressing(self) -> bool:
        """Whether the status bit was seen set and is still being confirmed or cleared, so that the
        next register access should not wait.
        """
        return self._next in (_Next.READDRESS, _Next.CONFIRM, _Next.CLEAR) and not self._refused

    def forget(self) -> None:
        """Make the next register access clear the status bit, and report nothing until the bit has
        been read as clear.
        """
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
            self._refused = True  # The register is still tried again at the next poll.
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
    """Polls a stream's underflow or overflow flag from a thread.

    The polls are spaced by counting blocks, and not by the wall clock.
    """

    def __init__(self, flag: Flag, block_duration: float) -> None:
        self._flag, self._every = flag, poll_blocks(block_duration)
        self._thread = Worker("pluto-flag")
        self._exchange: Call[bool] | None = None
        self._was_set = False
        # `_wait` is the number of blocks until the next register access, and `_since` the number
        # since the last.
        self._wait = self._since = 0
        self._last_block, self._usual_gap = 0.0, block_duration

    def begin(self, blocks: int) -> None:
        """Start watching a new stream: wait for `blocks` blocks, and then clear the flag, which the
        idle time before the stream has set.
        """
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
            # Polling pauses after a late block, because the radio's queue is then low and the
            # stream needs all of USB's time.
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
    """Measure the seconds that reading one of the radio's attributes takes.

    The shortest of several reads counts, because the host can stall.
    """
    with connection.talking("read an attribute"):
        attribute = connection.phy.find_channel("altvoltage0", True).attrs["frequency"]
        times = []
        for _ in range(_TIMED_READS):
            start = time.perf_counter()
            _ = attribute.value
            times.append(time.perf_counter() - start)
    return min(times)


def is_slow(connection: Connection) -> bool:
    """Whether the radio's transfers take as long as USB's, so that it pays to overlap them with the
    caller's work.

    Transfers to an emulator that answers at once must not overlap. Such an emulator may wait for
    its client, and an early transfer would advance its simulated time before the client's work is
    done.
    """
    on_usb = connection.address.uri.startswith("usb:")
    return on_usb or attribute_time(connection) > _SLOW_ATTRIBUTE
