import socket

import pytest

from hil.sim.live import LiveBench
from hil.virtual import VirtualPlutos
from testbed.experiment import load


@pytest.fixture
def bench():
    shared_clock = ["simulator.clock_ppm=0", "simulator.clock_allan_deviation=0"]
    with LiveBench(load(None, shared_clock), patience=0.05) as bench:
        yield bench


@pytest.fixture
def server(bench):
    with VirtualPlutos(bench) as server:
        yield server


@pytest.fixture
def open_pluto(libiio, server):
    """Opens radio `index` with plain pyadi-iio, at 1 MS/s and 915 MHz unless `as_booted`."""
    import adi

    opened = []

    def open_pluto(index=0, as_booted=False):
        sdr = adi.Pluto(server.uris[index])
        opened.append(sdr)
        if not as_booted:
            sdr.sample_rate = 1e6
            sdr.tx_lo = sdr.rx_lo = 915_000_000
        return sdr

    yield open_pluto
    for sdr in opened:
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()


class Wire:
    """A bare connection to an iiod server."""

    def __init__(self, uri):
        self.socket = socket.create_connection(("127.0.0.1", int(uri.rpartition(":")[2])), 20)
        self.incoming = self.socket.makefile("rb")

    def ask(self, line, payload=b""):
        self.socket.sendall(line.encode() + b"\r\n" + payload)
        return self.number()

    def number(self):
        return int(self.incoming.readline())

    def close(self):
        self.incoming.close()
        self.socket.close()


@pytest.fixture
def connect(server):
    wires = []

    def connect(index=0):
        wires.append(Wire(server.uris[index]))
        return wires[-1]

    yield connect
    for wire in wires:
        wire.close()
