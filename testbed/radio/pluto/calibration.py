"""Keeping the tones of the TX quadrature calibration off the air.

A Pluto calibrates at each write of its rate, its FIR or a bandwidth, and when its TX LO moves far.
It wakes the TX LO for that, on a radio that only receives too.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from testbed.radio.pluto.attributes import Attribute
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.failures import is_refusal

_ON_REQUEST = "manual_tx_quad"
_REQUEST = "tx_quad"


@contextmanager
def held_back(connection: Connection, then_calibrate: bool) -> Iterator[None]:
    """A context in which the Pluto does not calibrate its transmitter, which would send tones.

    With `then_calibrate`, one calibration is run at the end.
    """
    mode = Attribute(connection, connection.phy.attrs, "calib_mode", "the calibration mode")
    # Only the first word is kept, because the radio may report a number after the mode's name.
    before = (mode.read() or "").split()[:1]
    if not (before and mode.offer(_ON_REQUEST)):
        connection.warn("could not set calib_mode, so setting it up sends calibration tones")
        yield
        return
    answers = True
    try:
        yield
        if then_calibrate and not mode.offer(_REQUEST):
            connection.warn("could not calibrate the transmitter; its image may be strong")
    except OSError as error:
        answers = is_refusal(error)
        raise
    finally:
        # The calibration mode is restored, because the radio would keep our setting after this
        # program ends.
        if answers and not mode.offer(before[0]):
            connection.warn(f"could not set calib_mode back to {before[0]}; reboot the radio")
