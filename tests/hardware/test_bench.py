"""What the driver assumes of a Pluto. These transmit, at the file's carrier and gains."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testbed.radio.pluto import PlutoRx, PlutoTx, check_distinct, identify, silence

TONE = 0.125  # cycles a sample, so that it runs on from block to block
MOST_OFFSET = 60e-6  # between two crystals


@pytest.fixture(autouse=True)
def silent_bench(radios):
    for label, uri in radios.items():
        silence(uri, label)


def tone(air):
    return (0.5 * np.exp(2j * np.pi * TONE * np.arange(air.block))).astype(np.complex64)


def transmitter(experiment, node):
    return PlutoTx(node.radio, experiment.air, node.tx_gain, f"node {node.name}")


def receiver(experiment):
    return PlutoRx(experiment.fc.radio, experiment.air, experiment.fc.rx_gain, "fc")


@contextlib.contextmanager
def sending(tx, block):
    started, stop = threading.Event(), threading.Event()

    def send():
        try:
            while not stop.is_set():
                tx.write(block)
                started.set()
        finally:
            started.set()

    with ThreadPoolExecutor(1) as pool:
        sender = pool.submit(send)
        started.wait()
        try:
            yield
        finally:
            stop.set()
    sender.result()


def strongest_line(experiment):
    """The greatest power near the tone over the median there, in dB."""
    air = experiment.air
    with receiver(experiment) as rx:
        blocks = np.array([rx.read() for _ in range(16)])
    power = np.mean(abs(np.fft.fft(blocks * np.hanning(air.block))) ** 2, axis=0)
    frequencies = np.fft.fftfreq(air.block, 1 / air.sample_rate)
    near = abs(frequencies - TONE * air.sample_rate) < MOST_OFFSET * air.carrier
    near &= abs(frequencies) > 4 * air.sample_rate / air.block  # the receiver's own DC
    return 10 * np.log10(power[near].max() / np.median(power[near]))


def test_radios_answer_and_are_different_plutos(radios):
    infos = check_distinct(radios)
    assert all("PlutoSDR" in info.model for info in infos.values())


def test_each_node_is_heard_until_it_powers_down(experiment):
    for node in experiment.nodes:
        with transmitter(experiment, node) as tx:
            with sending(tx, tone(experiment.air)):
                on = strongest_line(experiment)
            tx.power_down()
            assert on > strongest_line(experiment) + 10, node.name


def test_closing_leaves_the_transmitter_off(experiment):
    import iio

    for node in experiment.nodes:
        with transmitter(experiment, node) as tx:
            tx.write(tone(experiment.air))
        phy = iio.Context(identify(node.radio).uri).find_device("ad9361-phy")
        assert phy.find_channel("TX_LO", True).attrs["powerdown"].value == "1"
        assert phy.find_channel("voltage0", True).attrs["hardwaregain"].value == "-89.750000 dB"


def test_a_pause_shows_as_an_underflow(experiment):
    air = experiment.air
    with transmitter(experiment, experiment.nodes[0]) as tx:
        if any("underflow" in warning for warning in tx.warnings):
            pytest.skip("; ".join(tx.warnings))
        flagged = []
        for _ in range(50):
            tx.write(tone(air))
            flagged.append(tx.underflowed())
        time.sleep(1 + air.tx_buffers * air.block / air.sample_rate)
        for _ in range(air.tx_buffers):
            tx.write(tone(air))
        assert tx.underflowed()
        assert np.mean(flagged) < 0.5


def test_a_pause_shows_as_an_overflow(experiment):
    air = experiment.air
    with receiver(experiment) as rx:
        flagged = []
        for _ in range(50):
            rx.read()
            flagged.append(rx.overflowed())
        time.sleep(1 + 2 * air.rx_buffers * air.block / air.sample_rate)
        for _ in range(air.rx_buffers):
            rx.read()
        assert rx.overflowed()
        assert np.mean(flagged) < 0.5
