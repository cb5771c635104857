"""Writes a bench's provisioning folder. A node's name appears only in the README, as text."""

import re
from pathlib import Path

from firmware_cfg.plan import Radio, plan
from testbed.errors import InputError, RunError
from testbed.experiment import Experiment
from testbed.experiment.rules import RECEIVER

REFERENCE = 40_000_000  # Hz: the frequency of a Pluto's reference clock
_STEPS = f"""\
Provisioning files, one folder a radio. They follow the documents of Pluto firmware v0.39
and have not been tried on real radios.

For each radio, with no other Pluto plugged in:
1. Keep a copy of the config.txt on its USB drive. The new file replaces every setting, so it
   clears a saved xo_correction, Wi-Fi and a fixed Ethernet address.
   For a macOS host, change usb_ethernet_mode to ncm in the new file.
2. Copy the folder's config.txt to the drive and eject the drive; do not just unplug it.
3. When the drive is back with a file SUCCESS_ENV_UPDATE on it, unplug the radio and plug it in.
4. Label the radio, and name it in the experiment file by its new address, as listed below.

Only for a shared reference clock (Rev C or D, firmware v0.32 or later):
5. Feed {REFERENCE // 10**6} MHz to the radio's clock input; check the allowed level in its
   schematic first. For another frequency, from 10 to 80 MHz, change the number in the script.
6. Run: ssh root@ADDRESS sh < FOLDER/external-clock.sh
   The password is analog. Then reboot the radio. From now on its transceiver starts only
   with the reference connected. internal-clock.sh undoes this in the same way.

Only for fc.antennas: 2, on the fusion center's radio (Rev C or D, firmware v0.32 or later):
7. Run: ssh root@ADDRESS sh < {RECEIVER}/two-receivers.sh
   Then reboot the radio. one-receiver.sh undoes this in the same way.
8. Connect the second antenna to RX2, a u.FL socket inside the case. If `testbed check` still
   finds one receiver, the radio is a Rev B, or its bootloader or firmware ignores the settings.
"""
# The pattern of the values that a Pluto's config.txt may hold. They are restricted, because the
# radio evaluates them in a shell.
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

# The script sets the chip's type in both of two ways, because the boot script of firmware v0.32
# reads `compatible`, and later ones read `attr_name` and `attr_val`.
TWO_RECEIVERS = """\
#!/bin/sh
# Run on the radio (Rev C or D, firmware v0.32 or later), then reboot it.
# From then on it has a second receiver and a second transmitter, and samples at 30.72 MHz at most.
set -e
fw_setenv attr_name compatible
fw_setenv attr_val ad9361
fw_setenv compatible ad9361
fw_setenv mode 2r2t
"""

ONE_RECEIVER = """\
#!/bin/sh
# Run on the radio, then reboot it: back to the stock AD9363 with one receiver and one transmitter.
set -e
fw_setenv attr_name
fw_setenv attr_val
fw_setenv compatible
fw_setenv mode 1r1t
"""


def write_files(experiment: Experiment, out: Path) -> list[Path]:
    """Write README.txt and a provisioning folder for each radio into `out`, and give the files'
    paths. Nothing is written if another file is in the way."""
    radios = plan(experiment)
    texts = {out / "README.txt": "\n".join([_STEPS, *map(_entry, radios)])}
    for radio in radios:
        texts[out / radio.label / "config.txt"] = config_text(radio)
        texts[out / radio.label / "external-clock.sh"] = EXTERNAL_CLOCK
        texts[out / radio.label / "internal-clock.sh"] = INTERNAL_CLOCK
    if radios[0].name == RECEIVER:
        texts[out / radios[0].label / "two-receivers.sh"] = TWO_RECEIVERS
        texts[out / radios[0].label / "one-receiver.sh"] = ONE_RECEIVER
    files = {path: text.encode() for path, text in texts.items()}
    try:
        missing = [path for path, data in files.items() if not _is_written(path, data, out)]
        for path in missing:
            path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}; choose another --out") from None
    for path in missing:
        _write_new(path, files[path])
    return list(files)


def _entry(radio: Radio) -> str:
    """The lines of README.txt that give one radio's folder and its new addresses."""
    lines = [
        f"Radio of {radio.name!r}" + (f", now {radio.uri}" if radio.uri else ""),
        f"  folder    {radio.label}",
        f"  hostname  {radio.hostname}",
        f"  radio:    ip:{radio.address}",
        f"  computer  {radio.host_address}",
    ]
    if radio.note:
        lines.append(f"  The address in the experiment file was not kept: {radio.note}.")
    return "".join(f"{line}\n" for line in lines)


def _is_written(path: Path, data: bytes, out: Path) -> bool:
    """Whether `path` already holds `data`. Raises InputError if anything else is in its place."""
    folder = path.parent
    if folder != out and (folder.is_symlink() or folder.is_file()):
        raise InputError(f"{folder}: is in the way; move it, or choose another --out")
    if not path.is_symlink() and not path.exists():
        return False
    if path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data:
        return True
    raise InputError(f"{path}: exists and is never overwritten; move it, or choose another --out")


def _write_new(path: Path, data: bytes) -> None:
    """Create a file, and remove it again if it cannot be written whole."""
    try:
        file = path.open("xb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose another --out") from None
    try:
        with file:
            file.write(data)
    except OSError as error:
        # A partly written file is removed, because half a config.txt would erase settings on the
        # radio.
        path.unlink()
        raise RunError(f"{path}: could not be written: {error.strerror}") from None


def config_text(radio: Radio) -> str:
    """Give the text of a radio's config.txt.

    It has every key, because the radio erases any setting that the file leaves out.
    """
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
