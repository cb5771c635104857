"""The ADALM-Pluto driver, on pyadi-iio. libiio is loaded only when a radio is opened or listed."""

from testbed.radio.pluto.bench import check_distinct, identify, silence
from testbed.radio.pluto.link import Info
from testbed.radio.pluto.receiver import PlutoRx
from testbed.radio.pluto.transmitter import PlutoTx
from testbed.radio.pluto.usb import UsbRadio, list_usb

__all__ = [
    "Info",
    "PlutoRx",
    "PlutoTx",
    "UsbRadio",
    "check_distinct",
    "identify",
    "list_usb",
    "silence",
]
