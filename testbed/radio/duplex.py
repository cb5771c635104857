"""A radio that sends and receives at once, which only `testbed selftest` needs."""

from typing import NamedTuple, Protocol

from testbed.arrays import Complex
from testbed.errors import TestbedError
from testbed.experiment.schema import Air
from testbed.radio.interface import RxRadio, TxRadio


class Unmeasurable(TestbedError):
    """A measurement cannot be made on this radio. The message says why. It does not mean that the
    radio is faulty."""


class DuplexSettings(NamedTuple):
    """The settings with which a selftest opens a radio to send and receive at once."""

    tx_air: Air
    tx_gain: float  # dB
    rx_air: Air  # the receiver's settings, which differ from `tx_air` only in the carrier
    rx_gain: float  # dB
    loopback: bool = False  # whether the sent samples come back digitally, in the ADC's place


class Duplex(TxRadio, RxRadio, Protocol):
    """A transmitter and a receiver on one radio.

    `read` gives all of the driver's `antennas`, as an RxRadio does.
    One thread reads. After the first write, another thread writes and asks for both flags, and it
    has ended before `power_down` or `close` is called.
    """

    def stop_oscillator(self) -> bool:
        """Turn only the TX LO off, leaving the stream and the gain as they are. Return False if the
        radio cannot."""


class BothSides:
    """A Duplex made of a transmitter and a receiver that a driver has opened one by one."""

    def __init__(self, tx: TxRadio, rx: RxRadio) -> None:
        self._tx, self._rx = tx, rx

    def write(self, block: Complex) -> None:
        self._tx.write(block)

    def read(self) -> Complex:
        return self._rx.read()

    def underflowed(self) -> bool:
        return self._tx.underflowed()

    def overflowed(self) -> bool:
        return self._rx.overflowed()

    def stop_oscillator(self) -> bool:
        return False

    def power_down(self) -> None:
        self._tx.power_down()

    def close(self) -> None:
        self._tx.close()
        self._rx.close()
