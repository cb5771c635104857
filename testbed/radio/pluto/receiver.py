"""A Pluto as a receiver."""

import functools

import numpy as np

from testbed.arrays import Complex
from testbed.errors import RadioError
from testbed.experiment.schema import Air
from testbed.radio.pluto import configure, power
from testbed.radio.pluto.flags import OVERFLOW, Flag
from testbed.radio.pluto.link import Link
from testbed.radio.pluto.radio import Pluto

MOST_EMPTY_READS = 8


class PlutoRx(Pluto):
    """An RxRadio. `label`, such as "fusion center", names it in messages."""

    def __init__(self, uri: str, air: Air, gain_db: float, label: str = "") -> None:
        def set_up(link: Link) -> None:
            configure.configure_rx(link, air, float(gain_db))
            # pyadi looks both channels up for every block, and pylibiio builds them anew.
            link.adc.find_channel = functools.cache(link.adc.find_channel)
            self._flag = Flag(link, link.adc, OVERFLOW, "overflow")
            power.power_down(link)  # a calibration wakes the TX LO

        super().__init__(uri, air, label, set_up, transmits=False)
        self._spare: Complex = np.empty(0, np.complex64)  # left over after a short read
        self._short_read = False

    def read(self) -> Complex:
        link = self._link
        with link.talking("receive"):
            starting = link.rx_buffer is None
            if starting:  # capture begins now, so nothing stale is queued
                link.sdr._rx_init_channels()
                link.rx_buffer = link.sdr._rxbuf
            block = self._next_block()
        if starting:
            self._flag.take()  # the idle time before the stream has set it
        return block

    def overflowed(self) -> bool:
        short_read, self._short_read = self._short_read, False
        return (self._link.rx_buffer is not None and self._flag.take()) or short_read

    def _next_block(self) -> Complex:
        """A whole block from reads that may be short, and are then flagged as a gap."""
        samples, empty_reads = self._spare, 0
        while len(samples) < self._block:
            more = self._link.sdr.rx().astype(np.complex64)
            self._short_read |= len(more) != self._block
            empty_reads += len(more) == 0
            if empty_reads == MOST_EMPTY_READS:
                raise RadioError(f"{self._link.name}: the radio sends no samples. Replug it")
            samples = np.concatenate([samples, more]) if len(samples) else more
        self._spare = samples[self._block :]
        return samples[: self._block]
