"""What the transmitter and the receiver share: opening quietly, and closing on every exit."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext
from typing import Self

from testbed.experiment.schema import Air
from testbed.radio.driver import Side
from testbed.radio.pluto import buffers, power, reservation
from testbed.radio.pluto.address import resolve
from testbed.radio.pluto.connection import Connection


class PlutoRadio:
    """The base class of an open Pluto, which starts with its transmitter off. `info` identifies the
    radio.

    If `side` names only the receiver or only the transmitter, another program's stream in the other
    direction is left alone.
    """

    def __init__(
        self,
        uri: str,
        air: Air,
        label: str,
        set_up: Callable[[Connection], None],
        transmits: bool,
        side: Side,
        antennas: int = 1,
    ) -> None:
        address = resolve(uri, label, side)
        with ExitStack() as opened:
            held = opened.enter_context(ExitStack())
            held.enter_context(reservation.using(address.place, address))
            connection = opened.enter_context(closing(Connection(address)))
            connection.require_receivers(antennas)
            held.enter_context(reservation.using(reservation.serial_key(connection), address))
            buffers.require_idle(connection)  # This raises if another program is streaming.
            opened.pop_all()
        self._connection = connection
        self._block = air.block
        self.info = connection.info
        self.warnings = connection.warnings
        # The finalizer releases the radio, also when the object is dropped or Python exits. Its
        # reference keeps the connection from the cycle collector, which could free libiio's context
        # before its buffer.
        self._release = weakref.finalize(self, _release, connection, transmits, held)
        try:
            if Side.TRANSMITTER in side:
                # This is needed because a Pluto boots with its carrier on.
                power.power_down(connection)
            buffers.set_counts(connection, air, transmits)
            with nullcontext() if side is Side.BOTH else reservation.setting_up(address):
                set_up(connection)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the radio with its transmitter off, within 3 s even if it hangs."""
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _release(connection: Connection, transmits: bool, held: ExitStack) -> None:
    with held:
        power.release(connection, transmits)
