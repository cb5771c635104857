"""What Linux shows of the Plutos on USB, also of those that libiio cannot open."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

USB_ID = "0456:b673"
IIO_INTERFACE = 5
DEVICES = Path("/sys/bus/usb/devices")
NODES = Path("/dev/bus/usb")
PERMISSION_REMEDY = (
    "On Debian and Ubuntu, run `sudo apt install libiio-utils`, as libiio's udev rule needs its "
    'iio_info. Elsewhere, put SUBSYSTEM=="usb", ATTR{idVendor}=="0456", ATTR{idProduct}=="b673", '
    'MODE="0666" in /etc/udev/rules.d/53-pluto.rules. Then replug the radio. You need not join '
    "any group"
)


@dataclass(frozen=True)
class UsbDevice:
    """A Pluto on USB, as sysfs shows it."""

    bus: int
    address: int
    serial: str

    @property
    def uri(self) -> str:
        return f"usb:{self.bus}.{self.address}.{IIO_INTERFACE}"

    @property
    def node(self) -> Path:
        """The device's file in /dev/bus/usb."""
        return NODES / f"{self.bus:03}" / f"{self.address:03}"

    def obstacle(self) -> str:
        """Say why libiio cannot open this Pluto, and give the remedy."""
        here = f"a Pluto is plugged in at {self.uri}"
        if os.access(self.node, os.R_OK | os.W_OK):
            return f"{here}, but does not answer. Give it 10 s to boot, or replug it"
        text = f"{here}, but you have no permission to open {self.node}. {PERMISSION_REMEDY}"
        passed_in = os.access(self.node, os.F_OK)
        return text if passed_in else f"{text}. In a container, pass {NODES} in"


def plutos() -> list[UsbDevice]:
    """List the Plutos that sysfs shows. The list is empty on a system without sysfs."""
    found = []
    for folder in sorted(DEVICES.glob("*")):
        with suppress(ValueError):  # A device that was unplugged just now has no numbers to read.
            if f"{_read(folder / 'idVendor')}:{_read(folder / 'idProduct')}" == USB_ID:
                bus, address = int(_read(folder / "busnum")), int(_read(folder / "devnum"))
                found.append(UsbDevice(bus, address, _read(folder / "serial")))
    return found


def find(uri: str) -> UsbDevice | None:
    """Give the Pluto at a usb: URI, or None if none is plugged in there."""
    return next((d for d in plutos() if d.uri.split(".")[:2] == uri.split(".")[:2]), None)


def holder(uri: str) -> int | None:
    """Find another process that has the Pluto at a usb: URI open. Only root sees all processes."""
    if device := find(uri):
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                files = (os.path.realpath(file) for file in (process / "fd").iterdir())
                if int(process.name) != os.getpid() and str(device.node) in files:
                    return int(process.name)
    return None


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
