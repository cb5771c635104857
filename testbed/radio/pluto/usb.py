"""Listing the Plutos on USB. `iio.scan_contexts` is never used: it scans the network too."""

import ctypes
import re
from dataclasses import dataclass
from typing import Any

from testbed.errors import RadioError
from testbed.radio.pluto import sysfs
from testbed.radio.pluto.library import INSTALL, load_iio, muted_stderr


@dataclass(frozen=True)
class UsbRadio:
    """A Pluto that libiio's scan found on USB."""

    uri: str  # the usb: address, which changes when the radio is replugged or rebooted
    serial: str  # the radio's permanent serial; empty if it gives none
    description: str


def list_usb() -> list[UsbRadio]:
    """The Plutos on USB, in the order of their serials. None of them is claimed or changed."""
    radios = []
    for uri, description in scan_usb().items():
        if sysfs.USB_ID in description.lower() or "PlutoSDR" in description:
            serial = re.search(r"serial=([A-Za-z0-9][A-Za-z0-9_.-]*)", description)
            radios.append(UsbRadio(uri, serial[1] if serial else "", description))
    return sorted(radios, key=lambda radio: (radio.serial, radio.uri))


def unreachable(listed: list[UsbRadio]) -> list[sysfs.UsbDevice]:
    """The Plutos that are plugged in, but that the scan skipped as it could not open them."""
    reached = {sysfs.find(radio.uri) for radio in listed}
    return [device for device in sysfs.plutos() if device not in reached]


def scan_usb() -> dict[str, str]:
    """The description of every libiio device on USB, by URI."""
    iio = load_iio()
    if "usb" not in iio.backends:
        raise RadioError(f"this libiio was built without USB: use an ip: address, or {INSTALL}")
    try:
        with muted_stderr:
            return _scan(iio)
    except OSError as error:
        raise RadioError(
            f"cannot list the USB devices ({error.strerror}): in a container or virtual machine, "
            "pass USB through, or use an ip: address"
        ) from None


def _scan(iio: Any) -> dict[str, str]:
    # The scan uses pylibiio's private functions, because no public one limits a scan to USB.
    scan = iio._create_scan_context(b"usb", 0)
    try:
        entries = ctypes.POINTER(iio._ContextInfoPtr)()
        count = iio._get_context_info_list(scan, ctypes.byref(entries))
        found = {}
        for index in range(count):
            uri = iio._context_info_get_uri(entries[index])
            description = iio._context_info_get_description(entries[index])
            found[uri.decode()] = description.decode(errors="replace")
        iio._context_info_list_free(entries)
        return found
    finally:
        iio._destroy_scan_context(scan)
