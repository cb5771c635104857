"""A radio that another program is using is refused, and left exactly as it is."""

import errno
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from testbed.errors import RadioBusyError
from testbed.radio.pluto import buffers, reservation, reserved, silence
from tests.helpers import wait_for

HOLDER = """
import signal, sys
import numpy as np
from testbed.experiment.schema import Air
from testbed.radio.pluto import PlutoTx, reserved

signal.signal(signal.SIGTSTP, signal.SIG_DFL)
with {held} as tx:
    if tx:
        tx.write(np.ones(4096, np.complex64))
    print(flush=True)
    sys.stdin.read()
"""
OPEN, RESERVED = "PlutoTx(sys.argv[1], Air(), -20)", "reserved({'a': sys.argv[1]})"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(reservation, "PATIENCE", 0.0)
    monkeypatch.setattr(buffers, "BUSY_PATIENCE", 0.0)


@contextmanager
def holder(rig, held):
    command = [sys.executable, "-c", HOLDER.format(held=held), rig.uri]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


def reserve(uri):
    with reserved({"a": uri}):
        pass


@pytest.mark.parametrize("held", [OPEN, RESERVED], ids=["open", "reserved"])
def test_our_own_process_is_named_and_its_lock_dies_with_it(rig, hosts, held):
    hosts["bench.invalid"] = "127.0.0.1"
    with holder(rig, held) as process:
        before = rig.radio.settings
        for attempt in (rig.rx, lambda: reserve(rig.uri.replace("127.0.0.1", "bench.invalid"))):
            with pytest.raises(RadioBusyError, match=f"process {process.pid} "):
                attempt()
        assert rig.radio.settings == before
    wait_for(lambda: not rig.radio.tx.open)
    rig.tx()


@pytest.mark.parametrize("stream", ["rx", "tx", "cyclic"])
def test_another_users_stream_shows_on_the_radio(rig, stream):
    import adi

    sdr = adi.Pluto(rig.uri)
    try:
        sdr.sample_rate, sdr.tx_cyclic_buffer = 1e6, stream == "cyclic"
        sdr.rx() if stream == "rx" else sdr.tx(rig.block)
        before = rig.radio.settings
        for attempt in (rig.tx, lambda: reserve(rig.uri)):
            with pytest.raises(RadioBusyError, match="another user's"):
                attempt()
        assert rig.radio.settings == before
    finally:
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()


@pytest.mark.parametrize("enabled", ["0", "1"])
def test_asking_an_idle_radio_never_changes_the_tones_that_it_plays(rig, monkeypatch, enabled):
    for name in ("altvoltage0", "altvoltage3"):
        tone = rig.attributes(name, True, "iio:device2")
        tone["scale"].write("0.5")
    tone["raw"].write(enabled)
    before, played, configure = rig.radio.settings, set(), rig.radio.configure

    def watch(*args, **changes):
        configure(*args, **changes)
        played.add(rig.radio.settings.tones)

    monkeypatch.setattr(rig.radio, "configure", watch)
    reserve(rig.uri)
    assert before.tx_on and rig.radio.settings == before
    assert played == {before.tones}


def test_ctrl_z_silences_a_lone_transmitter_and_off_names_its_process(rig, monkeypatch):
    import iio

    def claimed(_uri):  # as over USB
        raise OSError(errno.EBUSY, "")

    with holder(rig, OPEN) as process:
        process.send_signal(signal.SIGTSTP)
        wait_for(lambda: ") T " in Path(f"/proc/{process.pid}/stat").read_text())
        assert rig.silent and silence(rig.uri) == process.pid
        monkeypatch.setattr(iio, "Context", claimed)
        with pytest.raises(RadioBusyError, match=f"process {process.pid} .* is suspended"):
            silence(rig.uri)
        process.send_signal(signal.SIGCONT)
        wait_for(lambda: rig.radio.settings.tx_on and rig.radio.settings.tx_gain == -20)
