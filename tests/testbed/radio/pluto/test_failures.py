import ctypes.util
import errno
import os
import socket
import sys
import threading
import types

import pytest

from hil.sim.pacing import Unplugged
from testbed.errors import RadioError
from testbed.radio.pluto import PlutoRx, identify, library, power
from testbed.radio.pluto.failures import explain


def test_refused_connection(rig, capfd):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        uri = f"ip:127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(RadioError, match=rf"fc \({uri}\): .* refused\. Check the address"):
            PlutoRx(uri, rig.air, 50, "fc")
    assert capfd.readouterr().err == ""


def test_busy_radio_is_left_to_its_user(rig):
    first = rig.tx()
    first.write(rig.block)
    before = rig.radio.settings
    with pytest.raises(RadioError, match=r"is busy\. Stop the other program"):
        rig.tx(-30)
    assert rig.radio.settings == before


def test_other_device_is_not_taken_for_a_pluto(rig):
    rig.pluto.description = rig.pluto.description.replace(b"ad9361-phy", b"ad7124")
    with pytest.raises(RadioError, match="not a Pluto"):
        identify(rig.uri)


def test_hung_receiver_times_out(rig, capfd):
    rx = rig.rx()
    rx.read()
    rig.answering.clear()
    with pytest.raises(RadioError, match=r"fusion center .* cannot receive: the radio timed out"):
        rx.read()
    rx.close()
    assert capfd.readouterr().err == ""  # libiio has printed its own lines


def test_hung_transmitter_times_out_and_close_does_not_wait_for_it(rig, monkeypatch):
    monkeypatch.setattr(power, "CLOSE_LIMIT", 0.3)
    tx = rig.tx()
    tx.write(rig.block)
    rig.answering.clear()
    with pytest.raises(RadioError, match="cannot transmit: the radio timed out"):
        tx.write(rig.block)
    tx.close()
    (closer,) = [each for each in threading.enumerate() if each.name == "pluto-close"]
    assert "testbed off" in tx.warnings[-1]

    # By now it could be in use again, so the attempt that was given up must not silence it.
    rig.answering.set()
    closer.join()
    assert rig.radio.settings.tx_on


def test_no_answer_is_trusted_after_a_time_out(rig):
    tx = rig.tx()
    tx.write(rig.block)
    tx.write(rig.block)
    rig.refuse(rig.pluto.device("iio:device2").debug, "direct_reg_access", errno.ETIMEDOUT)
    with pytest.raises(RadioError, match="timed out"):
        tx.underflowed()
    with pytest.raises(RadioError, match="has failed before"):
        tx.write(rig.block)


def test_close_powers_down_through_a_fresh_connection(rig, monkeypatch):
    def drop(*_):
        raise Unplugged

    tx = rig.tx()
    tx.write(rig.block)
    monkeypatch.setattr(rig.bench, "write", drop)
    with pytest.raises(RadioError, match="connection was lost"):
        tx.write(rig.block)
    assert not rig.silent
    tx.close()
    assert rig.silent
    assert tx.warnings == []


def test_vanished_radio(rig, capfd):
    tx = rig.tx()
    tx.write(rig.block)
    rig.plugged_in = False
    with pytest.raises(RadioError, match=r"connection was lost\. Check its cable"):
        tx.write(rig.block)
    tx.close()
    tx.close()
    assert "could not be powered down" in tx.warnings[-1]
    assert capfd.readouterr().err == ""


def test_close_from_another_thread_ends_a_read(rig, monkeypatch):
    rx = rig.rx()
    rx.read()
    reading, finished = threading.Event(), threading.Event()

    def never(*_):
        reading.set()
        finished.wait()
        raise Unplugged

    monkeypatch.setattr(rig.bench, "read", never)
    closer = threading.Thread(target=lambda: (reading.wait(), rx.close()))
    closer.start()
    with pytest.raises(RadioError, match="cannot receive: the radio is closed"):
        rx.read()
    finished.set()
    closer.join()


def test_each_cause_has_its_own_cure():
    causes = [
        "ECONNREFUSED",
        "EBUSY",
        "ETIMEDOUT",
        "EPIPE",
        "EACCES",
        "ENODEV",
        "EHOSTUNREACH",
        "ENOMEM",
        "EIO",
    ]
    codes = [getattr(errno, cause) for cause in causes]
    texts = {str(explain("fc", "connect", OSError(code, os.strerror(code)))) for code in codes}
    assert len(texts) == len(causes)
    assert "ulimit -n" in str(explain("fc", "receive", OSError(errno.EMFILE, "too many")))


@pytest.mark.parametrize(
    ("error", "found", "message"),
    [
        (AttributeError("undefined symbol"), None, "not installed: .* apt install libiio0"),
        (FileNotFoundError(2, "no library"), None, "not installed"),
        (AttributeError("undefined symbol"), "libiio.so.1", "does not match .* 0.24 to 0.26"),
        (FileNotFoundError(2, "1.x required"), "libiio.so.0", r"\): run `pip install pylibiio"),
        (ModuleNotFoundError("iio"), None, "bindings are missing: run `pip install"),
    ],
)
def test_missing_or_mismatched_libiio(monkeypatch, error, found, message):
    class Broken:
        def find_spec(self, name, *_):
            if name == "iio":
                raise error

    monkeypatch.delitem(sys.modules, "iio", raising=False)
    monkeypatch.setattr(sys, "meta_path", [Broken(), *sys.meta_path])
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: found)
    monkeypatch.setattr(library, "_has_version_0", lambda: found == library.VERSION_0)
    with pytest.raises(RadioError, match=message):
        library.load_adi()


def test_libiio_0_is_loaded_where_the_system_prefers_1(libiio, monkeypatch):
    def find(_name):
        return "libm.so.6"  # like 1.x, it lacks the functions of 0.x

    monkeypatch.delitem(sys.modules, "iio")
    monkeypatch.setattr(ctypes.util, "find_library", find)
    assert library.load_iio().version[0] == 0
    assert ctypes.util.find_library is find


def test_libiio_1_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", types.SimpleNamespace(version=(1, 0, "")))
    with pytest.raises(RadioError, match=r"libiio 1\.0 is too new"):
        library.load_adi()
