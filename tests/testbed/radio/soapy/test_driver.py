"""The SoapySDR driver, through the real client library, against virtual radios on loopback."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from hil.backends.default_gain import with_possible_gain
from hil.backends.radios import Radios
from hil.sim.live import LiveBench
from hil.virtual import VirtualRadios, on_radios
from hil.virtual.soapy import session
from hil.virtual.soapy.rtlsdr import RtlSdr
from hil.virtual.soapy.streams import FORMATS, RxStream, TxStream
from hil.virtual.soapy.usrp import Usrp
from testbed.errors import InputError, RadioBusyError, RadioError
from testbed.experiment import load
from testbed.experiment.schema import Air
from testbed.radio.driver import reporting_events
from testbed.radio.drivers import driver_for
from testbed.radio.soapy import device, library, reservation
from testbed.radio.soapy import driver as soapy_driver

pytestmark = pytest.mark.usefixtures("soapy")
AIR = Air()
TONE = (0.5 * np.exp(2j * np.pi * np.arange(AIR.block) / 16)).astype(np.complex64)


class Lab:
    """The fusion center's virtual radio, of the given make, and one node's virtual USRP."""

    def __init__(self, stack, make, *overrides):
        keys = [f"fc.simulate_as={make}", "nodes=[{name: a, simulate_as: usrp}]", *overrides]
        self.experiment, self.warnings, self._stack = load(None, keys), [], stack
        self.bench = stack.enter_context(LiveBench(self.experiment, 20.0))
        self.server = stack.enter_context(VirtualRadios(self.bench))
        stack.enter_context(reporting_events(self.warnings.append))

    def driver(self, index, bare=False):
        """A `bare` URI names only the server, and leaves the make to be found out."""
        uri = self.server.uris[index]
        made = driver_for(uri.split(",remote:")[0] if bare else uri, f"radio {index}", None)
        made.node = "a" if index else None
        return made

    def open(self, index, gain, air=AIR):
        radio, self.info = self.driver(index).open_and_identify(air, gain, index > 0, False)
        return self._stack.enter_context(closing(radio))

    def settings(self, index):
        return self.bench.radios[index].settings


@pytest.fixture
def serve(monkeypatch):
    monkeypatch.setattr(soapy_driver, "_last_seen", {})
    monkeypatch.setattr(reservation, "PATIENCE", 0.1)
    with ExitStack() as stack:
        yield lambda make="rtlsdr", *overrides: Lab(stack, make, *overrides)


def helpers(parent=None):
    """The ids of the helper processes that `parent`, or else this process, has started."""
    tasks = Path(f"/proc/{parent or os.getpid()}/task").glob("*/children")
    children = [int(pid) for task in tasks for pid in task.read_text().split()]
    return [pid for pid in children if b"helper.py" in Path(f"/proc/{pid}/cmdline").read_bytes()]


def test_a_radio_says_what_it_is_in_one_visit(serve, monkeypatch):
    lab, opened, make = serve(), [], session.ServedRadio.open
    monkeypatch.setattr(session.ServedRadio, "open", lambda *x: opened.append(x) or make(*x))
    dongle, usrp = lab.driver(0, bare=True), lab.driver(1, bare=True)
    assert dongle.known_capabilities().rx_gain[1] == np.inf and not opened
    assert dongle.identify().simulated and dongle.attributes()["hardware"] == "R820T"
    can = dongle.capabilities
    assert (can.kind, can.full_scale, can.adc_bits, can.transmits) == ("rtlsdr", 128, 8, False)
    assert (can.rx_gain, can.sample_rate) == ((0, 49.6), (225_001, 3.2e6))
    dongle.silence()  # A radio that is known to have no transmitter is not opened again.
    assert len(opened) == 1
    can = usrp.capabilities
    assert (can.kind, can.full_scale, can.adc_bits, can.transmits) == ("usrp", 32768, 12, True)
    assert not helpers()


@pytest.mark.parametrize(("asked", "taken"), [(30, 29.7), (43.9, 43.4), (10.4, 8.7)])
def test_the_recorded_gain_is_the_one_that_the_tuner_took(serve, asked, taken):
    lab = serve()
    block = lab.open(0, asked).read()
    assert (lab.settings(0).rx_gain, lab.settings(0).agc) == (taken, False)
    assert (lab.info.gain, lab.info.sample_rate, lab.info.carrier) == (taken, 1e6, 915e6)
    assert [x.code for x in lab.warnings] == (["setting_differs"] if asked == 10.4 else [])
    assert block.shape == (4096,) and block.dtype == np.complex64


def test_two_antennas_give_the_radios_own_samples(serve, monkeypatch):
    lab, given = serve("usrp", "fc.antennas=2"), []
    read = lab.bench.read
    monkeypatch.setattr(lab.bench, "read", lambda *x: given.append(read(*x)) or given[-1])
    driver = lab.driver(0)
    driver.antennas = 2
    with closing(driver.open(AIR, 50, False, False)) as radio:
        samples = np.concatenate([radio.read() for _ in range(3)], axis=1)
        assert not radio.overflowed()
    truth = np.concatenate([x.reshape(-1, 2, 2) for x in given[:]])[: 3 * 4096] @ [16, 16j]
    np.testing.assert_array_equal(samples, truth.T)
    driver.antennas = 3
    with pytest.raises(InputError, match="has 2 receivers"):
        driver.require_antennas()


def test_unsigned_samples_are_centred(serve, monkeypatch):
    monkeypatch.setitem(FORMATS, "CU8", (np.dtype("u1"), 128))
    monkeypatch.setattr(RtlSdr, "formats", ("CU8",))
    monkeypatch.setattr(RtlSdr, "native_format", "CU8")
    read = RxStream._read_block
    monkeypatch.setattr(RxStream, "_read_block", lambda x: 0 * read(x) + [3, 255])
    assert set(serve().open(0, 30).read()) == {-125 + 127j}


def test_a_usrp_is_on_only_between_its_first_block_and_powering_down(serve, monkeypatch):
    lab, sent = serve(), []
    write = lab.bench.write
    monkeypatch.setattr(lab.bench, "write", lambda *x: sent.append(np.ravel(x[1])) or write(*x))
    radio = lab.open(1, -10)
    assert (lab.settings(1).tx_on, lab.settings(1).tx_gain) == (False, -89.75)
    blocks = [TONE, 4 * TONE, *[TONE] * 18]
    for block in blocks:
        radio.write(block)
    assert (lab.settings(1).tx_on, lab.settings(1).tx_gain) == (True, -10)
    assert not radio.underflowed()
    exact = np.rint(32768 * np.concatenate(blocks[:2]).view(np.float32)).clip(-32768, 32767)
    np.testing.assert_array_equal(np.concatenate(sent[:])[: len(exact)], exact)
    radio.power_down()
    assert (lab.settings(1).tx_on, lab.settings(1).tx_gain) == (False, -89.75)
    radio.write(TONE)
    radio.close()
    assert (lab.settings(1).tx_on, lab.settings(1).tx_gain) == (False, -89.75)


def test_a_gain_above_the_one_asked_for_is_never_sent_with(serve, monkeypatch):
    set_gain, streams = Usrp.set_gain, []
    monkeypatch.setattr(Usrp, "set_gain", lambda usrp, x, gain: set_gain(usrp, x, 1.1 * gain))
    monkeypatch.setattr(TxStream, "activate", lambda stream: streams.append(stream))
    lab = serve()
    with pytest.raises(RadioError, match="which is more"):
        lab.open(1, -20).write(TONE)
    assert lab.settings(1).tx_gain == -89.75 and not streams


def test_a_rate_that_the_radio_does_not_take_is_refused(serve, monkeypatch):
    set_rate = Usrp.set_rate
    monkeypatch.setattr(Usrp, "set_rate", lambda usrp, x, rate: set_rate(usrp, x, 32e6 / 31))
    lab = serve()
    with pytest.raises(InputError, match=r"has taken 1032258\.06"):
        lab.open(1, -10)
    with pytest.raises(RadioError, match="does not support this sample rate"):
        lab.open(0, 30, Air(sample_rate=600e3))
    assert not helpers()


def test_a_rate_that_is_a_little_off_is_recorded_for_tracking_and_refused_for_sums(
    serve, monkeypatch
):
    set_rate = Usrp.set_rate
    monkeypatch.setattr(Usrp, "set_rate", lambda usrp, x, rate: set_rate(usrp, x, rate + 20))
    lab = serve("usrp")
    with pytest.raises(InputError, match="has taken 1000020 Hz"):
        lab.open(0, 30, Air(send="vectors"))
    lab.open(0, 30)
    assert lab.info.sample_rate == 1_000_020
    assert [x.code for x in lab.warnings] == ["setting_differs"]


def test_a_server_with_only_the_plain_calls_is_enough(serve, monkeypatch):
    for number in (707, 805):  # the ranges of the gain and of the carrier
        monkeypatch.delitem(session._QUESTIONS, number)
    # The call for the sample rate's range gets an empty answer, where the others get an error.
    monkeypatch.setitem(session._QUESTIONS, 907, (session.Type.VOID, lambda *_: None))
    monkeypatch.delitem(session._SETTINGS, 701)  # the gain mode
    lab = serve()
    assert lab.open(0, 30).read().any() and lab.settings(0).rx_gain == 32.8
    assert any("automatic gain" in x.text for x in lab.warnings)
    assert any("only near 30 dB" in x.text for x in lab.warnings)


def test_another_transmitter_is_known_by_its_own_words_and_left_alone(serve, monkeypatch, capfd):
    lab, changes = serve(), []
    monkeypatch.setattr(Usrp, "driver_key", "LimeSDR-USB")
    monkeypatch.setattr(Usrp, "set_gain", lambda *x: changes.append(x))
    with pytest.raises(InputError, match="only a USRP may be a node"):
        Radios([lab.driver(1, bare=True)]).reserve()
    assert "transmits from the moment it is opened" in capfd.readouterr().err
    with pytest.raises(InputError, match="stay on after their program is killed"):
        lab.driver(1, bare=True).open(AIR, -10, True, False)
    assert not changes and {x.code for x in lab.warnings} == {"transmits_when_open"}


def test_a_lime_is_warned_of_before_it_is_opened(serve, monkeypatch):
    uri, order = serve().server.uris[0].replace("rtlsdr", "lime"), []

    def open_device(*_):
        order.append("opened")
        raise RadioError("it is not there")

    monkeypatch.setattr("testbed.radio.soapy.driver.Device", open_device)
    radios = Radios([driver_for(uri, "fusion center", None)], lambda x: order.append(x.code))
    for _ in range(2):
        radios.identify()
    assert order == ["transmits_when_open", "opened", "opened"]


def test_the_default_gain_gives_way_to_the_radios_range(serve):
    lab = serve()
    driver = lab.driver(0, bare=True)
    experiment = on_radios(load(None, ["node_count=1"]), [driver.address, "usb:1.2.5"])
    driver.identify()
    changed, warning = with_possible_gain(experiment, [driver])
    assert changed.fc.rx_gain == 29.7 and "0 to 49.6 dB" in warning.text
    assert with_possible_gain(changed, [driver]) is None


def test_two_spellings_are_one_radio(serve):
    lab = serve()
    with pytest.raises(InputError, match="are one radio"):
        Radios([lab.driver(1), lab.driver(1, bare=True)]).reserve()
    with closing(Radios([lab.driver(1)]).reserve()), pytest.raises(RadioBusyError):
        Radios([lab.driver(1, bare=True)]).reserve()


def test_an_open_radio_is_busy(serve):
    lab = serve()
    lab.open(1, -10)
    assert f"this very process ({os.getpid()})" in lab.driver(1).look().busy


def test_a_server_that_dies_ends_in_an_error_and_leaves_no_process(serve, monkeypatch, capfd):
    monkeypatch.setattr(device, "TIMEOUT", 0.5)
    lab = serve()
    radio = lab.driver(0, bare=True).open(AIR, 30, False, False)
    for _ in range(8):
        radio.read()
    lab.server.close()
    began = time.monotonic()
    with pytest.raises(RadioError, match=r"cannot receive: .*SoapyRemote server"):
        for _ in range(1000):
            radio.read()
    radio.close()
    assert time.monotonic() - began < 5 and not helpers()
    assert not lab.warnings and capfd.readouterr().err == ""
    lab.driver(0, bare=True).silence()  # A receiver that has gone cannot have been left on.
    with pytest.raises(RadioError, match="connection was refused"):
        lab.driver(1).silence()


TRANSMITS = """
import sys, numpy
from testbed.experiment.schema import Air
from testbed.radio.soapy.driver import SoapyDriver
radio = SoapyDriver(sys.argv[1], "").open(Air(), -10, True, False)
radio.write(numpy.ones(4096, numpy.complex64))
print(flush=True)
sys.stdin.read()
"""


def test_a_usrp_is_powered_down_when_its_program_is_killed(serve):
    lab = serve()
    command = [sys.executable, "-c", TRANSMITS, lab.server.uris[1]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
        program.stdout.readline()
        assert lab.settings(1).tx_gain == -10
        program.send_signal(signal.SIGKILL)
    # The radio's lock is free only when the program's helper process has ended.
    reservation.use(reservation.place_key(lab.server.uris[1]), "", patience=10).close()
    assert (lab.settings(1).tx_on, lab.settings(1).tx_gain) == (False, -89.75)


def test_what_is_missing_gets_one_message_with_its_packages(serve, monkeypatch, tmp_path):
    driver, packages = serve().driver(0), "libsoapysdr0.8 soapysdr0.8-module-remote"
    monkeypatch.setenv("SOAPY_SDR_ROOT", str(tmp_path))
    with pytest.raises(RadioError, match=f"its module is missing: .*{packages}"):
        driver.identify()
    monkeypatch.setattr(library, "_ABI", "0.9")
    with pytest.raises(RadioError, match=f"has the ABI 0.8.*{packages}"):
        driver.identify()
    monkeypatch.setattr(library, "_names", lambda: ["libNoSuchSoapy.so"])
    with pytest.raises(RadioError, match=f"SoapySDR is not installed: .*{packages}"):
        driver.identify()
