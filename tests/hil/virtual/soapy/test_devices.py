"""The virtual RTL-SDR and USRP, as SoapySDR's real client finds them."""

import time

import numpy as np
import pytest

from testbed.errors import RadioError
from testbed.radio.drivers import driver_for
from tests.helpers import wait_for

pytestmark = pytest.mark.usefixtures("soapy")

TX, RX = 0, 1
TIMEOUT, OVERFLOW, NOT_SUPPORTED, UNDERFLOW, END_BURST = -1, -4, -5, -7, 2
BLOCK = 4096
# With these stream arguments, the client acknowledges every packet of 2,040 16-bit samples.
TCP = "remote:prot=tcp,remote:mtu=8232,remote:window=65536"
UDP = "remote:prot=udp,remote:mtu=4072,remote:window=32768"


def ramp(count):
    """int16 [count, 2] that a 12-bit DAC takes exactly."""
    return (np.arange(2 * count).reshape(-1, 2) % 4001 - 2000).astype(np.int16) * 16


def test_a_dongle_says_what_was_set_and_not_what_its_tuner_took(serve):
    lab = serve("rtlsdr")
    dongle, radio = lab.open(), lab.bench.radios[0]
    assert (dongle.text("getDriverKey"), dongle.text("getHardwareKey")) == ("RTLSDR", "R820T")
    assert [dongle.call("getNumChannels", side) for side in (TX, RX)] == [0, 1]
    assert dongle.gain_range(RX) == (0, 49.6, 0)
    assert radio.settings.agc and not dongle.call("getGainMode", RX, 0) & 0xFF
    dongle.tune(RX, 30.5)
    assert dongle.number("getGain", RX, 0) == 30.5 and radio.rx.gain == 32.8
    assert dongle.number("getFrequency", RX, 0) == 915e6 != radio.true_rx_lo
    dongle.call("setGainMode", RX, 0, 0)
    assert radio.rx.gain == 0 and not radio.settings.agc
    with pytest.raises(RuntimeError, match="does not support this sample rate"):
        dongle.call("setSampleRate", RX, 0, 600e3)
    with pytest.raises(RuntimeError, match="no TX channel 0"):
        dongle.stream(TX, "CS8")
    with pytest.raises(RuntimeError, match="does not have SoapyRemote's call 1001"):
        dongle.number("getMasterClockRate")


def test_a_usrp_counts_its_gain_upward_and_clips_silently(serve):
    lab = serve("usrp")
    usrp, radio = lab.open(1), lab.bench.radios[1]
    assert (usrp.text("getDriverKey"), usrp.text("getHardwareKey")) == ("b200", "B200")
    assert usrp.gain_range(TX) == (0, 89.75, 0.25) and radio.settings.tx_gain == -89.75
    for asked, taken in ((60.1, 60.0), (200.0, 89.75)):
        usrp.call("setGain", TX, 0, asked)
        assert usrp.number("getGain", TX, 0) == taken == radio.settings.tx_gain + 89.75
    usrp.call("setFrequency", TX, 0, 1e6, None)
    assert usrp.number("getFrequency", TX, 0) == 70e6


def test_a_radio_answers_only_to_its_own_serial(serve):
    lab = serve("rtlsdr")
    # After an opening has failed, SoapyRemote prints an error when its process ends. That opening
    # is therefore left to the driver, which has a process for it.
    with pytest.raises(RadioError, match="Unable to open RTL-SDR"):
        driver_for(lab.uris[0] + ",serial=2", "", None).identify()
    assert lab.open(more=",serial=00000001").text("getDriverKey") == "RTLSDR"


@pytest.mark.parametrize(("arguments", "samples"), [("", 131072), (",bufflen=16384", 8192)])
def test_a_dongle_hands_over_whole_buffers_of_8_bits(serve, arguments, samples):
    lab = serve("rtlsdr")
    dongle = lab.open()
    dongle.tune(RX, 49.6)
    stream = dongle.stream(RX, "CF32", TCP + arguments)
    began = lab.bench.now  # The air stands still until the first read.
    (first,), _ = stream.read(BLOCK)
    assert lab.bench.now - began == pytest.approx(samples / 1e6, abs=1e-4)
    steps = 128 * first.real
    assert np.array_equal(steps, steps.round()) and 5 < steps.std() < 64
    assert stream.status() == (NOT_SUPPORTED, 0)


@pytest.mark.parametrize("arguments", [TCP, UDP])
def test_a_burst_is_played_exactly_and_the_transmitter_is_on_only_meanwhile(serve, arguments):
    lab = serve("usrp")
    usrp, radio = lab.open(1), lab.bench.radios[1]
    lab.bench.air.forget = lambda time: None
    usrp.tune(TX, 60.0)
    stream, iq = usrp.stream(TX, "CS16", arguments), ramp(100_001)
    assert not radio.settings.tx_on
    assert max(stream.write(iq[:90_000])) == (2040 if arguments == TCP else 1000)
    usrp.call("deactivateStream", stream.handle, 0, 0)
    assert radio.settings.tx_on
    stream.write(iq[90_000:], END_BURST)
    assert stream.status() == (0, END_BURST) and not radio.settings.tx_on
    played = np.trim_zeros(radio.tx.played(radio.tx.end - 500_000, radio.tx.end))
    assert np.array_equal(played, iq @ [1, 1j] / 16)


@pytest.mark.parametrize(("more", "queue"), [("", 60_000), (",num_send_frames=64", 157_000)])
def test_a_write_times_out_when_the_queue_is_full(serve, more, queue):
    lab = serve("usrp")
    receiver, usrp = lab.open(), lab.open(1, more)
    receiver.stream(RX, "CS16", TCP)  # The air waits for this stream, which is never read.
    lab.bench._rx[lab.bench.radios[0]].steady = True
    usrp.tune(TX, 60.0)
    stream, iq = usrp.stream(TX, "CS16", TCP), ramp(BLOCK)
    written = sum(stream.write(ramp(queue)))
    while (count := stream.write_once(iq, timeout=0.2)) != TIMEOUT:
        written += count
    assert written < queue + 3 * BLOCK


def test_a_queue_that_runs_dry_is_reported_once_and_the_stream_goes_on(serve):
    usrp = serve("usrp", patience=0.01).open(1)
    usrp.tune(TX, 60.0)
    stream = usrp.stream(TX, "CS16", TCP)
    for _ in range(2):
        stream.write(ramp(1000))
        assert stream.status() == (UNDERFLOW, 0)
        assert stream.status(timeout=0.05)[0] == TIMEOUT


def test_a_reader_that_pauses_gets_an_overflow_as_a_return_value(serve):
    lab = serve("usrp", patience=0.01)
    usrp = lab.open()
    usrp.tune(RX, 40.0)
    stream = usrp.stream(RX, "CS16", TCP)
    wait_for(lambda: lab.bench.radios[0].rx.overflowed)
    _, returned = stream.read(BLOCK)
    assert OVERFLOW in returned and max(returned) == 2040


@pytest.mark.parametrize("arguments", [TCP, UDP])
def test_a_b210_gives_each_antenna_with_its_own_gain(serve, arguments):
    usrp = serve("usrp", "fc.antennas=2").open()
    assert usrp.text("getHardwareKey") == "B210"
    usrp.tune(RX, 50.0, channel=0)
    usrp.tune(RX, 62.0, channel=1)
    samples, _ = usrp.stream(RX, "CS16", arguments, channels=(1, 0)).read(3 * BLOCK)
    assert not (samples.real % 16).any()
    assert 20 * np.log10(samples[0].std() / samples[1].std()) == pytest.approx(12, abs=0.3)


@pytest.mark.parametrize("window", [65536, 200_000])
def test_the_air_stands_still_while_an_agent_works_on_a_block(serve, window):
    lab = serve("usrp")
    lab.bench.clocks = np.zeros(2)
    usrp = lab.open()
    usrp.tune(RX, 40.0)
    stream = usrp.stream(RX, "CS16", f"remote:prot=tcp,remote:mtu=8232,remote:window={window}")
    times = []
    for _ in range(4):
        stream.read(BLOCK)
        time.sleep(0.02)
        times.append(lab.bench.clocks[0])
    assert np.diff(times) == pytest.approx(BLOCK / 1e6, rel=1e-3)


def test_a_nodes_clock_stands_still_between_two_writes(serve):
    lab = serve("usrp")
    lab.bench.clocks = np.zeros(2)
    usrp = lab.open(1)
    usrp.tune(TX, 60.0)
    stream = usrp.stream(TX, "CS16", TCP)
    for _ in range(20):
        stream.write(ramp(BLOCK))
    for _ in range(4):
        stream.write(ramp(BLOCK))
        at_once = lab.bench.clocks[1]
        time.sleep(0.01)
        assert lab.bench.clocks[1] == at_once
