"""Plutos on USB that libiio cannot open, or that have no serial. sysfs and the scan are fakes."""

import errno
import subprocess
import sys

import pytest
import yaml

from hil.cli.lab import radios
from testbed.errors import RadioError
from testbed.radio.pluto import sysfs, usb
from testbed.radio.pluto.address import resolve
from testbed.radio.pluto.failures import explain
from testbed.radio.uri import check_uri

PLUTO = "0456:b673 (Analog Devices Inc. PlutoSDR (ADALM-PLUTO)), serial="


@pytest.fixture(autouse=True)
def scan(monkeypatch, tmp_path):
    """What libiio lists. Nothing is plugged in at first."""
    listing = {}
    monkeypatch.setattr(usb, "scan_usb", lambda: listing)
    monkeypatch.setattr(sysfs, "DEVICES", tmp_path / "sys")
    monkeypatch.setattr(sysfs, "NODES", tmp_path / "dev")
    return listing


def plug_in():
    folder = sysfs.DEVICES / "1-2"
    folder.mkdir(parents=True)
    files = {"idVendor": "0456", "idProduct": "b673", "busnum": 1, "devnum": 6, "serial": "abc1"}
    for name, value in files.items():
        (folder / name).write_text(f"{value}\n")


def opening(code):
    return str(explain("a", "connect", OSError(code, ""), uri="usb:1.6.5"))


def test_missing_permission_is_told_from_a_missing_radio():
    assert "no such device" in opening(errno.ENODEV)
    plug_in()
    assert "no permission" in opening(errno.ENODEV)
    for attempt in (radios, lambda: resolve("serial:ABC1")):
        with pytest.raises(RadioError, match=r"usb:1\.6\.5, but you have no permission.*iio_info"):
            attempt()


def test_any_program_that_holds_the_device_is_named():
    plug_in()
    node = sysfs.NODES / "001/006"
    node.parent.mkdir(parents=True)
    command = [sys.executable, "-c", "import sys; sys.stdin.read()"]
    with (
        node.open("w") as file,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=file) as other,
    ):
        assert f"process {other.pid} " in opening(errno.EBUSY)


def test_every_listed_line_names_one_radio(scan, capsys):
    plug_in()
    serials = {"usb:1.6.5": "abc1", "usb:1.7.5": "", "usb:1.8.5": "twin", "usb:1.9.5": "twin"}
    scan |= {uri: PLUTO + serial for uri, serial in serials.items()}
    radios()
    named = [yaml.safe_load(line)["radio"] for line in capsys.readouterr().out.splitlines()]
    assert sorted(resolve(check_uri(uri)).uri for uri in named) == list(serials)
    with pytest.raises(RadioError, match="have this same serial"):
        resolve("serial:twin")


def test_an_address_without_its_interface_gets_the_plutos():
    assert [resolve(uri).uri for uri in ("usb:1.6", "usb:1.6.3")] == ["usb:1.6.5", "usb:1.6.3"]
