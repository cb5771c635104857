"""What the driver does beside a stream, so that nothing waits between two blocks."""

import errno
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from hil.virtual.tree import Attribute
from testbed.errors import RadioError
from testbed.radio.pluto import PlutoRx, PlutoTx
from testbed.radio.pluto.transmitter import Pusher
from tests.helpers import wait_for

DAC = "cf-ad9361-dds-core-lpc"


@pytest.fixture
def tx(rig):
    """A stream that has settled."""
    with PlutoTx(rig.uri, rig.air, -10, background=True) as tx:
        for _ in range(12):
            tx.write(rig.block)
        yield tx


def test_blocks_go_on_while_the_flag_does_not_answer(rig, tx):
    asked, answer = threading.Event(), threading.Event()

    def slowly(*_):
        asked.set()
        answer.wait()
        return "0x0"

    rig.pluto.device(DAC).debug["direct_reg_access"] = Attribute(slowly, slowly)
    try:
        wait_for(lambda: tx.write(rig.block) or asked.is_set())
        for _ in range(10):
            tx.write(rig.block)
            tx.underflowed()
    finally:
        answer.set()
    assert not tx.warnings


def test_an_underflow_is_told_once_with_at_most_one_exchange_a_block(rig, tx, monkeypatch):
    bit, exchanges = [False], []
    monkeypatch.setattr(rig.bench, "flags", lambda _: (bit[0], False))
    monkeypatch.setattr(rig.bench, "clear_flags", lambda *_: bit.__setitem__(0, False))

    def stream(blocks):
        told = 0
        for _ in range(blocks):
            tx.write(rig.block)
            told += tx.underflowed()
            wait_for(lambda: not tx._watcher._exchange or tx._watcher._exchange.done())
        return told

    stream(10)
    monkeypatch.setattr(rig.bench, "exchange", exchanges.append)
    bit[0] = True
    assert stream(24) == 1
    assert not bit[0] and 5 <= len(exchanges) <= 16


@pytest.mark.parametrize("code", [errno.EIO, errno.ENODEV])
def test_a_failed_transfer_is_a_failure_and_not_a_missing_flag(rig, tx, code):
    rig.refuse(rig.pluto.device(DAC).debug, "direct_reg_access", code)
    with pytest.raises(RadioError, match="power"):
        wait_for(lambda: tx.write(rig.block))
    assert not any("flag" in text for text in tx.warnings)


def test_a_flag_that_was_refused_is_asked_again(rig, monkeypatch):
    debug = rig.pluto.device(DAC).debug
    register, tx, bit = debug["direct_reg_access"], rig.tx(), [False]
    monkeypatch.setattr(rig.bench, "flags", lambda _: (bit[0], False))
    monkeypatch.setattr(rig.bench, "clear_flags", lambda *_: bit.__setitem__(0, False))
    tx.write(rig.block)
    tx.write(rig.block)
    rig.refuse(debug, "direct_reg_access", errno.EBUSY)
    assert not tx.underflowed()
    debug["direct_reg_access"], bit[0] = register, True
    assert tx.underflowed()


@pytest.mark.parametrize("attribute_time, ahead", [(1e-4, 0), (5e-4, 1)])
def test_a_slow_radio_is_read_one_block_ahead(rig, monkeypatch, attribute_time, ahead):
    served = []

    def read(*_):
        served.append(len(served))
        return np.full((rig.air.block, 2), served[-1], np.int16)

    monkeypatch.setattr(rig.bench, "read", read)
    monkeypatch.setattr("testbed.radio.pluto.flags.attribute_time", lambda _: attribute_time)
    with PlutoRx(rig.uri, rig.air, 50, background=True, overlap=True) as rx:
        assert [rx.read()[0].real for _ in range(5)] == [0, 1, 2, 3, 4]
    assert len(served) == 5 + ahead


@pytest.mark.parametrize(
    "block, dilation, overlaps", [(2048, 1, True), (4096, 1, False), (4096, 4, False)]
)
def test_a_push_overlaps_the_work_only_where_both_hardly_fit(
    monkeypatch, block, dilation, overlaps
):
    pushed, period = [], block / 1e6 * dilation
    pusher = Pusher(lambda k, _: pushed.append(k), 4, block / 1e6)
    # The clock at each call and return: 0.5 ms of work, then a transfer or the wait for a buffer.
    ticks = iter(
        np.cumsum([[5e-4, 1.3e-3 * dilation if k < 2 else period - 5e-4] for k in range(80)])
    )
    monkeypatch.setattr(
        "testbed.radio.pluto.transmitter.time", SimpleNamespace(perf_counter=ticks.__next__)
    )
    for k in range(80):
        pusher(k)
    assert pusher.overlaps == overlaps
    pusher.end()
    assert pushed == list(range(80))


def test_overlapped_blocks_reach_the_wire_as_pyadis_own_do(rig, monkeypatch):
    sent = []
    monkeypatch.setattr(rig.bench, "write", lambda _, iq, asked: sent.append(iq[0].tolist()))
    monkeypatch.setattr("testbed.radio.pluto.flags.attribute_time", lambda _: 5e-4)
    monkeypatch.setattr("testbed.radio.pluto.transmitter._USUAL_WORK", 1.0)
    with PlutoTx(rig.uri, rig.air, -10, background=True, overlap=True) as tx:
        for k in range(8):
            tx.write(np.full(rig.air.block, (k - 2j * k) / 2048, np.complex64))
        assert tx._pusher.overlaps
    assert sent == [[16 * k, -32 * k] for k in range(8)] and rig.silent
