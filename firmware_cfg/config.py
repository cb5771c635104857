"""The text that a radio reads: config.txt, and the commands that set its reference clock."""

import re

from firmware_cfg.plan import Radio
from testbed.errors import InputError

REFERENCE = 40_000_000  # Hz
# The radio evaluates each value in a shell.
_HARMLESS = re.compile(r"([a-z0-9][a-z0-9.-]{0,62})?")

EXTERNAL_CLOCK = f"""\
#!/bin/sh
# Run on the radio (Rev C or D, firmware v0.32 or later), then reboot it.
# From then on it needs a {REFERENCE // 10**6} MHz reference at its clock input.
set -e
fw_setenv refclk_source external
# Without the next two lines each radio would still apply its own crystal's trim.
fw_setenv ad936x_ext_refclk_override "<{REFERENCE}>"
fw_setenv xo_correction
"""

INTERNAL_CLOCK = """\
#!/bin/sh
# Run on the radio, then reboot it: back to its own crystal and the factory's trim.
set -e
fw_setenv refclk_source internal
fw_setenv ad936x_ext_refclk_override
"""


def config_text(radio: Radio) -> str:
    """Every key is written, because the radio erases a setting that the file leaves out."""
    sections: dict[str, dict[str, object]] = {
        "NETWORK": {
            "hostname": radio.hostname,
            "ipaddr": radio.address,
            "ipaddr_host": radio.host_address,
            "netmask": radio.subnet.netmask,
        },
        "WLAN": {"ssid_wlan": "", "pwd_wlan": "", "ipaddr_wlan": ""},
        "USB_ETHERNET": {"ipaddr_eth": "", "netmask_eth": "255.255.255.0"},
        "SYSTEM": {"xo_correction": "", "udc_handle_suspend": 0, "usb_ethernet_mode": "rndis"},
        "ACTIONS": {"diagnostic_report": 0, "dfu": 0, "reset": 0, "calibrate": 0},
    }
    lines = [f"# For {radio.hostname}. Copy this file to its USB drive and eject the drive."]
    for section, settings in sections.items():
        lines += ["", f"[{section}]"]
        for key, value in settings.items():
            if not _HARMLESS.fullmatch(str(value)):
                raise InputError(f"{key} = {value!r} is not safe in a radio's config.txt")
            lines.append(f"{key} = {value}")
    return "".join(f"{line}\r\n" for line in lines)
