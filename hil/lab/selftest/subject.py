"""The radio that is being tested, and how the measurements stream on it."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from hil.lab.selftest.measured import Plan
from testbed.arrays import Complex
from testbed.errors import RadioError
from testbed.experiment.schema import Air
from testbed.radio.driver import Driver
from testbed.radio.duplex import Duplex

_LONG_BLOCK = 0.016  # s: the duration of the long blocks that the selftest streams with
_SHORTEST, _LONGEST = 14, 18  # A long block has from 2**14 to 2**18 samples.
_LONG_BUFFERS = 8


class Subject(NamedTuple):
    """The radio that is being tested: its driver, and the plan of its test."""

    driver: Driver
    plan: Plan
    checkpoint: Callable[[], None]  # raises an exception once the test is to end
    antenna: int = 0  # the antenna whose samples `read` gives

    @property
    def easy_air(self) -> Air:
        """The experiment's air with long blocks and queues, which even a slow host keeps fed."""
        air = self.plan.air
        exponent = round(math.log2(_LONG_BLOCK * air.sample_rate))
        block = 2 ** min(max(exponent, _SHORTEST), _LONGEST)
        return replace(air, block=block, tx_buffers=_LONG_BUFFERS, rx_buffers=_LONG_BUFFERS)

    def rx_gain_within(self, carrier: float) -> float:
        """The plan's RX gain in whole dB, or the nearest that this radio has at `carrier`."""
        radio = self.driver.capabilities
        if radio.rx_gain_steps:
            return radio.nearest_rx_gain(self.plan.rx_gain)
        least, most = self.rx_gains(carrier)
        return min(max(round(self.plan.rx_gain), least), most)

    def rx_gains(self, carrier: float) -> tuple[float, float]:
        """The least and the highest RX gain in whole dB that this radio has at `carrier`. They are
        infinite for a radio that states no range."""
        least, most = self.driver.capabilities.rx_gain_at(carrier)
        return float(np.ceil(least)), float(np.floor(most))

    def read(self, radio: Duplex, count: int) -> list[Complex]:
        """Read `count` blocks of one antenna, and give copies of them."""
        blocks = []
        for _ in range(count):
            self.checkpoint()
            blocks.append(np.atleast_2d(radio.read())[self.antenna].copy())
        return blocks


@contextmanager
def sending(radio: Duplex, write: Callable[[int], None]) -> Iterator[None]:
    """Call `write` with each block's number, on a thread, for as long as the caller reads."""
    stop = threading.Event()

    def send() -> None:
        number = 1
        while not stop.is_set():
            write(number)
            number += 1

    write(0)
    with ThreadPoolExecutor(1, "selftest-send") as thread:
        sender = thread.submit(send)
        try:
            yield
        finally:
            stop.set()
            # An emulated radio may play its last block only while its receiver is being read.
            with suppress(RadioError):
                while not sender.done():
                    radio.read()
    sender.result()
