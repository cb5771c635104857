"""A kind of radio that the project does not know, added as one class beside the experiment."""

import threading

import pytest

import hil
from hil.backends import backend_for
from hil.backends.loopback.realtime import RealTime
from hil.backends.radios import Radios
from hil.sim.live import LiveBench

# This radio is a socket to a simulated air, and uses nothing of the Pluto's driver.
DRIVER = """
from pathlib import Path

from hil.backends.loopback.client import AirClient
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Driver, Info, warn


class Wired(Driver):
    how_to_wake = "Knock to wake it."

    def open(self, air, gain_db, transmits, overlap):
        port, number = map(int, self.address.split("/"))
        warn(f"{self.label} {'sends' if transmits else 'receives'} at {gain_db:g} dB")
        client = AirClient(port, number, False, self.label, lambda: False)
        radio = client.open_radio(self.antennas)
        radio.close = client.close
        return radio

    def identify(self):
        return Info("Wired 1", "", self.address, None, self.address)

    def silence(self):
        warn(f"{self.label} creaks", "creak")
        Path(__file__).with_name(f"silenced {self.label}").touch()

    def require_antennas(self):
        warn(f"{self.label} has a loose antenna")


class Array(Wired):
    capabilities = Capabilities(antennas=4)


class Transposed(Array):
    def open(self, *arguments, **options):
        radio = super().open(*arguments, **options)
        read = radio.read
        radio.read = lambda: read().T
        return radio


class Unfinished(Driver):
    pass
"""
BENCH = """
backend: pluto
steps: 1500
fc: {radio: "driver:wired:Wired:PORT/0", rx_gain: 41}
nodes: [{name: a, distance: 1, radio: "driver:wired:Wired:PORT/1"}]
"""


@pytest.fixture
def lab(tmp_path, request):
    """The experiment file, away from the working directory, with an air behind its radios.

    A parameter gives the number of antennas that the air has.
    """
    file, stop = tmp_path / "lab/lab.yaml", threading.Event()
    air = ["backend=loopback", f"fc.antennas={getattr(request, 'param', 1)}"]
    file.parent.mkdir()
    file.with_name("wired.py").write_text(DRIVER)
    file.write_text(BENCH)
    with LiveBench(hil.load(file, air), patience=5.0) as bench:
        server = RealTime(bench)
        file.write_text(BENCH.replace("PORT", str(server.port)))
        (thread := threading.Thread(target=server.serve, args=(stop.is_set,))).start()
        yield file
        stop.set()
        thread.join()


def test_a_run_tracks_through_it_and_opens_without_it(lab, testbed, tmp_path):
    shown = testbed("run", lab, "--out", "r")
    assert "Knock to wake it." in shown
    lab.with_name("wired.py").write_text("raise SystemExit('a stored run imports nothing')")
    testbed("export", "r", "r.npz")
    run = hil.open_run(tmp_path / "r")
    assert {"fusion center receives at 41 dB", "node a sends at -10 dB"} <= set(run.warnings)
    # These two arise in the controller, while it reserves and while it silences the radios.
    for warning in ("node a has a loose antenna", "node a creaks"):
        assert shown.count(f"warning: {warning}") == run.warnings.count(warning) == 1
    errors = abs(run.estimate - run.theta)[~run.erased] ** 2
    ideal = hil.run(lab, backend="model", out=tmp_path / "ideal").summary["mse"]
    assert len(errors) > 300 and errors.mean() == pytest.approx(ideal, rel=0.3) and ideal < 0.3


def with_three_antennas(lab, kind):
    lab.write_text(lab.read_text().replace(":Wired:", f":{kind}:", 1))
    return hil.run(lab, {"fc.antennas": 3, "steps": 600}, out=lab.with_name("r"))


@pytest.mark.parametrize("lab", [3], indirect=True)
def test_it_may_offer_several_antennas(lab):
    run = with_three_antennas(lab, "Array")
    magnitudes = abs(run.antenna_channels[~run.erased]).mean(axis=0)  # [antennas, nodes]
    assert magnitudes.shape == (3, 1) and magnitudes == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("lab", [3], indirect=True)
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("Wired", "fc.antennas is 3, and its driver's `capabilities.antennas` allows at most 1"),
        ("Transposed", r"gave complex64 of shape \[4096, 3\].*which is \[3, 4096\]"),
    ],
)
def test_too_few_antennas_or_a_wrong_shape_is_named(lab, kind, words):
    with pytest.raises(hil.TestbedError, match=words):
        with_three_antennas(lab, kind)


def test_a_warning_is_passed_on_only_once_the_radios_are_off(lab):
    off = []
    drivers = backend_for(hil.load(lab)).radios()
    Radios(drivers, lambda _: off.append(len(list(lab.parent.glob("silenced *"))))).turn_off()
    assert off == [2, 2]


def test_it_is_identified_reserved_and_silenced(lab, testbed):
    with Radios(backend_for(hil.load(lab)).radios(1)).reserve():
        assert "node a: the radio is busy" in testbed("run", lab, status=1, own_process=True)
    shown = testbed("off", lab)
    assert "node a: off" in shown and shown.count("warning: node a creaks") == 1
    assert len(list(lab.parent.glob("silenced *"))) == 2
    assert Radios(backend_for(hil.load(lab)).radios(0)).identify()[0].model == "Wired 1"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absent:Radio", "cannot import absent"),
        ("wired:Path", "is not a testbed.radio.driver.Driver"),
        ("wired:Unfinished", "lacks the methods identify, open, silence"),
    ],
)
def test_a_wrong_class_is_named_before_anything_is_made(name, words, lab, tmp_path):
    with pytest.raises(hil.UserCodeError, match=words):
        hil.run(lab, {"nodes.a.radio": f"driver:{name}:1"}, out=tmp_path / "r")
    assert not (tmp_path / "r").exists()
