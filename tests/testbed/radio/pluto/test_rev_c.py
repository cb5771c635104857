"""The driver on the attributes of a real Rev C: stored as written, with static ranges."""

import errno
from xml.etree import ElementTree

import pytest

from hil.virtual.tree import Attribute, Channel, Device, Refused


def attributes(element, tag, values):
    def make(node):
        key = node.get("filename", node.get("name"))  # channels share some files
        values[key] = node.get("value")

        def read():
            if values[key] == "ERROR":
                raise Refused(errno.ENODEV)
            return values[key]

        return Attribute(read, lambda text: values.update({key: text}))

    return {node.get("name"): make(node) for node in element.findall(tag)}


@pytest.fixture
def files(rig, shared):
    """Turns the rig's radio into the dump. Gives the values, by device and file name."""
    path = shared / "data/pluto/pluto_revC_v0.32.xml"
    rig.pluto.description = path.read_bytes()
    rig.pluto.devices, files = [], {}
    for device in ElementTree.parse(path).findall("device"):
        values = files[device.get("name")] = {}
        channels = [
            Channel(c.get("id"), c.get("type") == "output", attributes(c, "attribute", values))
            for c in device.findall("channel")
        ]
        groups = [attributes(device, tag, values) for tag in ("attribute", "debug-attribute")]
        rig.pluto.devices.append(Device(device.get("id"), device.get("name"), channels, *groups))
    return files


def test_transmitter(rig, files):
    phy = files["ad9361-phy"]
    phy["bist_tone"] = "2 0 0 0"
    tx = rig.tx(-12.5)
    assert (tx.info.firmware, tx.info.xo_correction) == ("v0.32", 40_000_159)
    assert phy["out_altvoltage1_TX_LO_powerdown"] == "1"
    for _ in range(3):
        tx.write(rig.block)
        assert not tx.underflowed()
    assert phy["out_altvoltage1_TX_LO_frequency"] == "915000000"
    assert phy["out_voltage0_hardwaregain"] == "-12.5"
    assert (phy["out_altvoltage1_TX_LO_powerdown"], phy["bist_tone"]) == ("0", "0 0 0 0")
    tx.close()
    assert phy["out_altvoltage1_TX_LO_powerdown"] == "1"
    assert phy["out_voltage0_hardwaregain"] == "-89.75"
    assert any("firmware v0.32" in warning for warning in tx.warnings)


def test_receiver(rig, files):
    rx = rig.rx(50)
    assert len(rx.read()) == rig.air.block
    assert not rx.overflowed()
    phy = files["ad9361-phy"]
    assert phy["in_voltage_sampling_frequency"] == "1000000"  # below the static range
    assert phy["in_voltage0_gain_control_mode"] == "manual"
    assert float(phy["in_voltage0_hardwaregain"]) == 50
    assert phy["out_altvoltage1_TX_LO_powerdown"] == "1"
