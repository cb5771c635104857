"""A user's driver states what its radio can do, and a run, the check and a capture go by that."""

import json
import re
import threading
from contextlib import contextmanager

import numpy as np
import pytest

import hil
from fc.receiver.receiver import Receiver
from hil.backends.loopback.realtime import RealTime
from hil.backends.remote.orders import Needs
from hil.lab.host.permissions import Permissions
from hil.lab.scope.center import ScopeCenter
from hil.sim.live import LiveBench
from sensor_node import modulator
from sensor_node.sources import source_for
from testbed.frame import Layout
from testbed.link.messages import Steer
from testbed.radio.capabilities import Capabilities
from testbed.recording.format import EventKind

# These radios are sockets to a simulated air, whose 12-bit samples they convert.
DRIVERS = """
import numpy as np

from hil.backends.loopback.client import AirClient
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Driver, Info


class Wired(Driver):
    def open(self, air, gain_db, transmits, overlap):
        port, number = map(int, self.address.split("/"))
        client = AirClient(port, number, False, self.label, lambda: False)
        radio = client.open_radio()
        read = radio.read
        radio.read = lambda: self.converted(read().view(np.float32)).view(np.complex64)
        radio.close = client.close
        return radio

    def converted(self, parts):
        return parts

    def identify(self):
        return Info("simulated wire", "", self.address, None, self.address)

    def silence(self):
        pass


class Floats(Wired):
    capabilities = Capabilities(full_scale=1.0)

    def converted(self, parts):
        return parts / 2048


class Dongle(Wired):
    capabilities = Capabilities(
        full_scale=128,
        adc_bits=8,
        whole_samples=True,
        transmits=False,
        carrier=(24e6, 1.76e9),
        sample_rate=(0.9e6, 2.4e6),
        rx_gain=(0, 80),
    )

    def converted(self, parts):
        return np.clip(np.rint(parts / 2), -128, 127)


class Weak(Wired):
    capabilities = Capabilities(tx_gain=(-30, 0))


class Wrong(Wired):
    capabilities = {"adc_bits": 8}
"""
BENCH = """
backend: pluto
steps: 1000
fc: {radio: "driver:kinds:KIND:PORT/0"}
nodes: [{name: a, distance: 1, radio: "driver:kinds:Wired:PORT/1"}]
"""
EIGHT_BITS = Capabilities(full_scale=128, adc_bits=8)


def written(folder, kind, port=1):
    (folder / "kinds.py").write_text(DRIVERS)
    (file := folder / "lab.yaml").write_text(BENCH.replace("KIND", kind).replace("PORT", str(port)))
    return file


@contextmanager
def lab(folder, kind):
    """The file of a bench whose fusion center has that kind of radio, with an air behind it."""
    stop = threading.Event()
    with LiveBench(hil.load(written(folder, kind)), patience=5.0) as bench:
        server = RealTime(bench)
        (thread := threading.Thread(target=server.serve, args=(stop.is_set,))).start()
        try:
            yield written(folder, kind, server.port)
        finally:
            stop.set()
            thread.join()


def clips(run):
    return any(event.kind == EventKind.CLIPPING for event in run.events())


def captured_and_replayed(folder, kind, testbed):
    with lab(folder, kind) as file:
        testbed("run", file, "--capture", "--out", "r")
    testbed("replay", "r", "--out", "again")
    run, again = hil.open_run(folder / "r"), hil.open_run(folder / "again")
    np.testing.assert_array_equal(again.estimate, run.estimate)
    return run, again, json.loads((folder / "r/capture.sigmf-meta").read_text())["global"]


def test_fractional_samples_track_and_replay_exactly(tmp_path, testbed):
    run, again, meta = captured_and_replayed(tmp_path, "Floats", testbed)
    errors = abs(run.estimate - run.theta)[~run.erased] ** 2
    ideal = hil.run(tmp_path / "lab.yaml", backend="model", out=tmp_path / "ideal").summary["mse"]
    assert len(errors) > 300 and errors.mean() == pytest.approx(ideal, rel=0.3)
    assert meta["core:datatype"] == "cf32_le" and "Pluto" not in meta["core:hw"]
    assert not clips(run) and not clips(again)


def test_eight_bits_clip_in_a_run_and_in_its_replay(tmp_path, testbed):
    run, again, meta = captured_and_replayed(tmp_path, "Dongle", testbed)
    assert clips(run) and clips(again)
    assert meta["core:datatype"] == "ci16_le"


def test_eight_bits_clip_in_the_check(tmp_path, testbed):
    with lab(tmp_path, "Dongle") as file:
        output = testbed("check", file, "--out", "c")
    # The simulated noise is 40 counts rms, which the driver halves: 20 / 128 is -16 dB.
    assert re.search(r"noise -16 dBFS, .* of samples clipped", output)
    found = json.loads((tmp_path / "c/check.json").read_text())
    assert found["peak"] == 128 and found["recommended"]["rx_gain"] < 50


@pytest.mark.parametrize(("full_scale", "highest"), [(128, 127), (1.0, 127 / 128), (0.7, 0.6945)])
def test_the_scope_and_the_receiver_clip_at_the_highest_level_alone(full_scale, highest):
    radio = Capabilities(full_scale=full_scale, adc_bits=8)
    for amplitude, share in ((highest, 0.5), (full_scale * 126 / 128, 0), (full_scale / 10, 0)):
        center = ScopeCenter(hil.load(None), print, radio)
        tone = amplitude * 1j ** (np.arange(center.receiver.layout.length) % 4)
        center.command(tone.astype(np.complex64), 0)
        center.estimate()
        snapshot = center.snapshot()
        assert (snapshot.clipped, center.receiver.clipped > 0) == (share, share > 0)
    assert snapshot.rms == pytest.approx(-20, abs=0.01)
    assert np.sum(10 ** (np.array(snapshot.spectrum) / 10)) == pytest.approx(0.01, rel=0.02)


def test_the_same_samples_do_not_clip_a_pluto():
    receiver = Receiver(hil.load(None), print)
    receiver.take(np.full(receiver.layout.length, 127, np.complex64))
    assert receiver.clipped == 0


@pytest.mark.parametrize("bits", [8, 12])
def test_faint_data_gets_a_dither_of_one_step_of_the_dac(bits):
    experiment = hil.load(None)
    layout, source = Layout(experiment.air, len(experiment.nodes)), source_for(experiment, 0)
    node = modulator.Modulator(experiment, 0, layout, source, Capabilities(dac_bits=bits))
    samples, _ = node.frame(Steer(0, 0, 0, 0, 0.0, 1.0, 0.25, 0.0, 0.0, (1e-9, 0.0)), 0, 0, 1)
    parts = samples[: layout.silent * layout.air.slot].view(np.float32)
    assert np.ptp(parts) == pytest.approx(2 / 2**bits, rel=0.01)


@pytest.mark.parametrize(
    ("command", "change", "words"),
    [
        ("run", "nodes.a.radio=driver:kinds:Dongle:1/1", "node a: its radio cannot transmit"),
        ("check", "nodes.a.radio=driver:kinds:Dongle:1/1", "node a: its radio cannot transmit"),
        ("run", "air.carrier=2.4GHz", "at least 24 MHz and at most 1.76 GHz"),
        ("run", "fc.rx_gain=-1", "at least 0 dB and at most 80 dB"),
    ],
)
def test_what_a_radio_cannot_do_is_refused(command, change, words, tmp_path, testbed):
    file = written(tmp_path, "Dongle")
    assert words in testbed(command, file, "--set", change, "--out", "r", status=2)
    assert not (tmp_path / "r").exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["air.sample_rate=3MHz"], "sample_rate 3 MHz is out of range"),
        (["nodes.a.radio=driver:kinds:Weak:1/1", "nodes.a.tx_gain=-31"], "at least -30 dB"),
        (["fc.radio=driver:kinds:Wrong:1/0"], "is not a Capabilities"),
    ],
)
def test_each_radio_is_held_to_its_own_ranges(changes, words, tmp_path):
    backend = hil.backends.backend_for(hil.load(written(tmp_path, "Dongle"), changes))
    with pytest.raises(hil.InputError, match=words):
        backend.capabilities(0), backend.capabilities(1)


def test_only_a_pluto_is_held_to_a_plutos_ranges_on_loading(tmp_path):
    file, beyond = written(tmp_path, "Dongle"), ["fc.rx_gain=76", "air.carrier=50MHz"]
    assert hil.backends.backend_for(hil.load(file, beyond)).capabilities(0).adc_bits == 8
    for change, words in [
        ("fc.radio=serial:1", "at least 70 MHz and at most 6 GHz"),
        ("nodes.a.radio=serial:1", "at least 70 MHz and at most 6 GHz"),
        ("backend=loopback", "at least 70 MHz and at most 6 GHz"),
    ]:
        with pytest.raises(hil.InputError, match=words):
            hil.load(file, [*beyond, change])
    for change in ("fc.rx_gain=74", "fc.rx_gain=-11", "air.sample_rate=62MHz", "air.carrier=7GHz"):
        with pytest.raises(hil.InputError, match=r"for a Pluto, .* is out of range"):
            hil.load(None, ["backend=model", change])


def test_a_host_refuses_what_its_radio_cannot_do():
    needs = Needs(-10.0, 915e6, 1e6)
    Permissions().require(needs, "node a", EIGHT_BITS)
    with pytest.raises(hil.InputError, match="cannot transmit"):
        Permissions().require(needs, "node a", Capabilities(transmits=False))


@pytest.mark.parametrize("wrong", [{"full_scale": 0}, {"adc_bits": 256}, {"tx_gain": (0, 89.75)}])
def test_impossible_capabilities_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        Capabilities(**wrong)
