import json
import threading
import time
from importlib import metadata

from hil.backends import backend_for, inventory
from hil.backends.inventory import take_inventory
from hil.backends.radios import Radios
from hil.runs.inventory import read_inventory
from testbed.errors import RadioError
from testbed.radio.driver import Driver, Info


class Fake(Driver):
    """A radio whose `attributes` does what it is given."""

    def __init__(self, label, attributes):
        super().__init__(label, label)
        self.attributes = attributes

    def open(self, air, gain_db, transmits, overlap):
        raise NotImplementedError

    def identify(self):
        return Info("fake", "1", "2", None, self.address)

    def silence(self):
        if self.label == "dead":
            raise RadioError("dead: it timed out")

    def libraries(self):
        return {"libfake": "3"}


def test_a_virtual_plutos_attributes_are_listed_and_left_as_they_were(make_virtual_bench, tmp_path):
    bench = make_virtual_bench(overrides=["nodes=[{name: a}]"])
    before = [radio.settings for radio in bench.simulator.radios]
    take_inventory(Radios(backend_for(bench.experiment).radios())).save(tmp_path)
    assert [radio.settings for radio in bench.simulator.radios] == before
    fc, node = json.loads((tmp_path / "radios.json").read_text())["radios"]
    assert (fc["label"], fc["uri"], fc["error"]) == ("fusion center", bench.fc, "")
    assert node["attributes"]["ad9361-phy/out/voltage0/hardwaregain"] == "-10.000000 dB"
    assert node["attributes"]["ad9361-phy/debug/loopback"] == "0"
    assert node["attributes"]["context/fw_version"] == node["info"]["firmware"] == "v0.39"
    assert node["libraries"]["pyadi-iio"] == metadata.version("pyadi-iio")
    assert read_inventory(tmp_path).radios[1].libraries["libiio"].startswith("0.2")


def test_no_radio_can_hold_the_inventory_up_or_spoil_it(monkeypatch, tmp_path):
    monkeypatch.setattr(inventory, "_PATIENCE", 0.5)
    asked, release = [], threading.Event()
    radios = Radios(
        [
            Fake("dead", lambda: asked.append("dead")),
            Fake("hung", release.wait),
            Fake("faulty", lambda: 1 / 0),
            Fake("wordy", lambda: dict.fromkeys(range(1000), chr(0xDC80) * 1000)),
        ]
    )
    radios.turn_off()
    began = time.monotonic()
    take_inventory(radios).save(tmp_path)
    assert time.monotonic() - began < 10
    release.set()
    dead, hung, faulty, wordy = read_inventory(tmp_path).radios
    assert (dead.error, dead.libraries, asked) == ("dead: it timed out", {"libfake": "3"}, [])
    assert hung.error == "it did not answer within 0.5 s"
    assert faulty.error == "division by zero"
    assert 100 < len(wordy.attributes) < 300


def test_no_radio_is_asked_after_an_emergency_stop():
    radios = Radios([Fake("a", lambda: {"gain": "1"})])
    radios.stopped.set()
    (listed,) = take_inventory(radios).radios
    assert not listed.attributes and "testbed off" in listed.error
