"""The ADALM-Pluto driver, on pyadi-iio. libiio is loaded only when a radio is opened or listed."""

from testbed.radio.driver import Info, Side, reporting_warnings
from testbed.radio.pluto.power import HOW_TO_WAKE
from testbed.radio.pluto.receiver import PlutoRx
from testbed.radio.pluto.reservation import reserved
from testbed.radio.pluto.transmitter import PlutoTx
from testbed.radio.pluto.usb import UsbRadio, list_usb
from testbed.radio.pluto.visits import check_distinct, identify, require_idle, silence

__all__ = [
    "HOW_TO_WAKE",
    "Info",
    "PlutoRx",
    "PlutoTx",
    "Side",
    "UsbRadio",
    "check_distinct",
    "identify",
    "list_usb",
    "reporting_warnings",
    "require_idle",
    "reserved",
    "silence",
]
