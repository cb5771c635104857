import errno
import socket
import threading

import numpy as np
import pytest

from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged
from hil.virtual import VirtualPlutos
from hil.virtual.tree import Attribute, Refused
from testbed.experiment import load
from testbed.radio.pluto import PlutoRx, PlutoTx


class Rig:
    """One virtual Pluto, with the means to see inside it and to make it misbehave."""

    def __init__(self, bench, server):
        self.bench = bench
        self.server = server
        self.air = load(None).air
        self.uri = server.uris[1]
        self.radio = bench.radios[1]
        self.pluto = server._booted(1)
        self.block = np.full(self.air.block, 0.5, np.complex64)
        self.opened = []
        self.answering = threading.Event()
        self.answering.set()
        self.plugged_in = True
        answer = bench.answer

        def answer_if_able(radio):
            self.answering.wait()
            if not self.plugged_in:
                raise Unplugged
            answer(radio)

        bench.answer = answer_if_able

    def tx(self, gain=-10.0, air=None):
        self.opened.append(PlutoTx(self.uri, air or self.air, gain, "node door"))
        return self.opened[-1]

    def rx(self, gain=50.0, air=None):
        self.opened.append(PlutoRx(self.uri, air or self.air, gain, "fusion center"))
        return self.opened[-1]

    @property
    def silent(self):
        settings = self.radio.settings
        return (settings.tx_on, settings.tx_gain, settings.tones) == (False, -89.75, ())

    def attributes(self, channel, output, device="ad9361-phy"):
        return self.pluto.device(device).channel(channel, output).attributes

    def spy(self, attributes, name):
        """The list to which each value written to an attribute is added."""
        real, written = attributes[name], []
        attributes[name] = Attribute(real.read, lambda v: (written.append(v), real.write(v)))
        return written

    def refuse(self, attributes, name, code=errno.EINVAL):
        def refuse(*_):
            raise Refused(code)

        attributes[name] = Attribute(refuse, refuse)


@pytest.fixture
def rig(libiio):
    with LiveBench(load(None), patience=0.05) as bench, VirtualPlutos(bench) as server:
        rig = Rig(bench, server)
        yield rig
        rig.answering.set()
        for radio in rig.opened:
            radio.close()


@pytest.fixture(autouse=True)
def hosts(monkeypatch):
    """The only host names that resolve. The system's resolver is never asked."""
    names = {"127.0.0.1": "127.0.0.1", "::1": "::1"}

    def look_up(host, port, **_):
        if host not in names:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        if ":" in names[host]:
            return [(socket.AF_INET6, socket.SOCK_STREAM, 6, "", (names[host], port, 0, 0))]
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (names[host], port))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return names
