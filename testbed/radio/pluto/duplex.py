"""A Pluto that sends and receives through one connection, since USB admits no second."""

from contextlib import suppress

from testbed.arrays import Complex
from testbed.errors import RadioError
from testbed.radio.driver import Side
from testbed.radio.duplex import DuplexSettings, Unmeasurable
from testbed.radio.pluto import configure, power
from testbed.radio.pluto.attributes import Attribute
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.flags import OVERFLOW, UNDERFLOW, Flag
from testbed.radio.pluto.radio import PlutoRadio
from testbed.radio.pluto.receiver import Blocks
from testbed.radio.pluto.transmitter import to_dac


class PlutoDuplex(PlutoRadio):
    """A Pluto that sends and receives at once, for the selftest.

    The first readings of its underflow and overflow flags mean nothing, because the idle time
    before the streams sets them.
    """

    def __init__(
        self, uri: str, settings: DuplexSettings, label: str = "", antennas: int = 1
    ) -> None:
        def set_up(connection: Connection) -> None:
            self._gain = configure.configure_tx(connection, settings.tx_air, settings.tx_gain)
            configure.configure_rx(connection, settings.rx_air, settings.rx_gain, antennas)
            self._underflow = Flag(connection, connection.dac, UNDERFLOW, "underflow")
            self._overflow = Flag(connection, connection.adc, OVERFLOW, "overflow")
            # The transmitter is powered down again, because the calibration has woken the TX LO.
            power.power_down(connection)
            if settings.loopback and not _switch_loopback(connection, on=True):
                raise Unmeasurable("the radio refuses its digital loopback")

        self._loopback, self._is_on = settings.loopback, False
        super().__init__(
            uri, settings.tx_air, label, set_up, transmits=True, side=Side.BOTH, antennas=antennas
        )
        self._blocks = Blocks(self._connection, settings.rx_air.block, antennas)

    def write(self, block: Complex) -> None:
        if not self._is_on:
            self._is_on = True
            power.power_up(self._connection, self._gain)
        with self._connection.talking("transmit", beside_stream=True):
            self._connection.sdr.tx(to_dac(block))

    def read(self) -> Complex:
        return self._blocks.read()[0]

    def underflowed(self) -> bool:
        return self._underflow.take()

    def overflowed(self) -> bool:
        return self._overflow.take()

    def stop_oscillator(self) -> bool:
        power.stop_oscillator(self._connection)
        return True

    def power_down(self) -> None:
        self._is_on = False
        power.power_down(self._connection)
        self._connection.free_buffers()

    def close(self) -> None:
        if self._loopback:
            with suppress(RadioError):
                self.power_down()
                _switch_loopback(self._connection, on=False)
        super().close()


def _switch_loopback(connection: Connection, on: bool) -> bool:
    """Switch the chip's digital loopback, and say whether the radio did so."""
    with connection.talking("switch the digital loopback"):
        loopback = Attribute(connection, connection.phy.debug_attrs, "loopback", "loopback")
        return loopback.offer(int(on)) and loopback.holds(int(on))
