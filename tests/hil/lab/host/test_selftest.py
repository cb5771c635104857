"""`testbed selftest` as a user runs it, on one radio here and one on a host."""

import json
import signal
from xml.etree import ElementTree

import pytest

import hil
from hil.backends import backend_for
from hil.lab.selftest.command import selftest
from hil.runs.junit import junit_report
from tests.helpers import started, wait_for

SMALL = ["nodes.b=null", "nodes.c=null", "nodes.a.tx_gain=-20", "air.sample_rate=521kHz"]
TX_LO = "ad9361-phy/out/altvoltage1/frequency"
# The FIR's taps cannot be read, the DDS tones stay off, and the AGC chooses its own gain.
NOT_RESTORED = ("filter_fir_config", "/raw", "in/voltage0/hardwaregain")


def attributes(lab):
    return [radio.attributes() for radio in backend_for(hil.load(lab.file, SMALL)).radios()]


@pytest.fixture
def gains(lab, monkeypatch):
    """Each radio's TX gains while its LO was on, by its name, once it has been silenced."""
    for radio in backend_for(hil.load(lab.file, SMALL)).radios():
        radio.silence()
    found, configure = {}, lab.simulator.configure

    def spy(radio, **changes):
        configure(radio, **changes)
        if radio.settings.tx_on:
            found.setdefault(radio.name, set()).add(radio.settings.tx_gain)

    monkeypatch.setattr(lab.simulator, "configure", spy)
    return found


def test_each_radio_is_tested_within_its_limit_and_left_as_it_was(lab, gains, tmp_path, capsys):
    before, calibrations = attributes(lab), len(lab.simulator.radios[0].calibrations)
    with junit_report(tmp_path / "junit.xml", "selftest") as cases:
        selftest(hil.load(lab.file, SMALL), tmp_path / "s", lambda: False, cases.extend)
    printed = capsys.readouterr()
    assert printed.err.startswith("The selftest transmits") and "selftest passed." in printed.out
    assert {name: max(each) for name, each in gains.items()} == {"fc": -20, "a": -20}
    assert len(lab.simulator.radios[0].calibrations) == calibrations  # A run sends none there.
    for old, new in zip(before, attributes(lab), strict=True):
        changed = {key for key in old if old[key] != new[key] and not key.endswith(NOT_RESTORED)}
        assert changed <= {TX_LO} and abs(int(old[TX_LO]) - int(new[TX_LO])) < 10  # the LO's step
    results = json.loads((tmp_path / "s/selftest.json").read_text())
    assert [radio["label"] for radio in results["radios"]] == ["fusion center", "node a"]
    for measured in (radio["measured"] for radio in results["radios"]):
        assert (measured["tx_step"], measured["rx_step"]) == pytest.approx((6, 6), abs=0.1)
        assert measured["tone"]["leakage"]["db"] == pytest.approx(-50, abs=1)
    assert ElementTree.parse(tmp_path / "junit.xml").getroot().get("tests") == "20"
    on_host = json.loads((tmp_path / "s/radios.json").read_text())["radios"][1]
    assert on_host["host"] == lab.hosts["a"].address and "pyadi-iio" in on_host["libraries"]
    assert on_host["attributes"]["ad9361-phy/out/altvoltage1/powerdown"] == "1"


def test_a_gain_over_a_hosts_limit_is_refused_before_anything_transmits(
    lab, gains, testbed, tmp_path
):
    (report := tmp_path / "junit.xml").write_text('<testsuites failures="0"/>')
    changes = [f"--set={x}" for x in (*SMALL, "nodes.a.tx_gain=-8")]
    shown = testbed("selftest", lab.file, *changes, "--out=s", "--junit", report, status=2)
    assert "outside this host's limit" in shown and not gains and not (tmp_path / "s").exists()
    # An earlier report that passed must not stand for this selftest.
    assert "outside this host's limit" in ElementTree.parse(report).find(".//failure").text


def test_sigterm_in_the_loopback_leaves_the_radio_off_and_restored(lab, gains, tmp_path):
    radio = lab.simulator.radios[0]
    before = radio.settings
    with started("selftest", lab.file, *(f"--set={x}" for x in SMALL), cwd=tmp_path) as command:
        wait_for(lambda: radio.settings.loopback and radio.settings.tx_on)
        command.send_signal(signal.SIGTERM)
        assert command.wait(60) == 1 and "was interrupted" in command.output()
    for name in ("tx_on", "loopback", "sample_rate", "rx_lo", "agc"):
        assert getattr(radio.settings, name) == getattr(before, name)


def test_a_backend_with_no_radios_is_refused(tmp_path):
    with pytest.raises(hil.InputError, match="`loopback` has no radios to test"):
        selftest(hil.load(None), tmp_path / "s", None, lambda: False)
