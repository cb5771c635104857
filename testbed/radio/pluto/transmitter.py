"""A Pluto as a transmitter."""

import numpy as np

from testbed.arrays import Complex
from testbed.experiment.schema import Air
from testbed.radio.pluto import configure, power
from testbed.radio.pluto.flags import UNDERFLOW, Flag
from testbed.radio.pluto.link import Link
from testbed.radio.pluto.radio import Pluto

DAC_LEVELS = 2048  # on each side of zero
DAC_STEP = 16  # the DAC takes the top 12 of 16 bits
UNDER_WAY = 2  # blocks; only the answer to the second shows that the first is playing


def to_dac(block: Complex) -> Complex:
    """Full scale 1.0 to int16 values on the DAC's steps. pyadi's cast would truncate and wrap."""
    parts = np.ascontiguousarray(block, np.complex64).view(np.float32)
    parts = parts.clip(-1.0, 1.0 - 1.0 / DAC_LEVELS)
    parts[np.isnan(parts)] = 0.0
    parts *= DAC_LEVELS
    np.rint(parts, out=parts)
    parts *= DAC_STEP
    return parts.view(np.complex64)


class PlutoTx(Pluto):
    """A TxRadio. `label`, such as "node door", names it in messages."""

    def __init__(self, uri: str, air: Air, gain_db: float, label: str = "") -> None:
        def set_up(link: Link) -> None:
            self._gain = configure.configure_tx(link, air, float(gain_db))
            self._flag = Flag(link, link.dac, UNDERFLOW, "underflow")
            power.power_down(link)  # a calibration wakes the LO
            power.guard_against_signals(link)

        super().__init__(uri, air, label, set_up, transmits=True)
        self._written = 0  # blocks of this stream

    def write(self, block: Complex) -> None:
        if block.shape != (self._block,):
            raise ValueError(f"a block has {self._block} samples, not the shape {block.shape}")
        samples = to_dac(block)
        with self._link.talking("transmit"):
            if self._written == 0:
                power.power_up(self._link, self._gain)
            self._link.sdr.tx(samples)
        self._written += 1
        if self._written == UNDER_WAY:
            self._flag.take()  # the idle time before the stream has set it

    def underflowed(self) -> bool:
        return self._written >= UNDER_WAY and self._flag.take()

    def power_down(self) -> None:
        self._written = 0
        power.power_down(self._link)
        self._link.free_buffers()
