import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from hil.virtual.session import IiodSession
from hil.virtual.tree import Attribute
from testbed.errors import RadioError
from testbed.radio.pluto.transmitter import to_dac

DAC, ADC = "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"


@given(st.lists(st.complex_numbers(max_magnitude=3), min_size=1))
def test_samples_are_rounded_and_clipped(values):
    block = np.array(values)
    parts = to_dac(block).view(np.float32)
    wanted = np.clip(block.view(float) * 32768, -32768, 32752)
    assert np.array_equal(parts.astype(np.int16), parts)
    assert not np.any(parts % 16)
    assert np.all(abs(parts - wanted) <= 8.01)


def test_the_wire_carries_no_wrapped_or_undefined_values(rig, monkeypatch):
    sent = []
    monkeypatch.setattr(rig.bench, "write", lambda _, iq, asked: sent.append(iq))
    block = rig.block
    block[:4] = [1 - 1j, 40 + 0.25j, complex(np.nan, np.inf), 0.0004]
    before = block.copy()
    rig.tx().write(block)
    assert sent[0][:4].tolist() == [[32752, -32768], [32752, 8192], [0, 32752], [16, 0]]
    assert np.array_equal(block, before, equal_nan=True)


def test_kernel_buffer_counts_are_the_files(rig, monkeypatch):
    opened = []
    for name in ("open_tx", "open_rx"):
        real = getattr(rig.bench, name)
        spy = lambda radio, *a, real=real, **k: (opened.append((a, k)), real(radio, *a, **k))  # noqa: E731
        monkeypatch.setattr(rig.bench, name, spy)
    air = replace(rig.air, tx_buffers=7, rx_buffers=19)
    with rig.tx(air=air) as tx:
        tx.write(rig.block)
    block = rig.rx(air=air).read()
    assert ((7,), {"cyclic": False}) in opened and opened[-1] == ((4096, 19), {})
    assert (block.shape, block.dtype) == ((4096,), np.complex64)


def test_power_down_ends_the_stream_and_a_write_starts_another(rig):
    tx = rig.tx()
    for _ in range(2):
        tx.write(rig.block)
        assert rig.radio.tx.open
        assert not rig.silent
        tx.power_down()
        assert not rig.radio.tx.open
        assert rig.silent


def test_block_of_another_length_is_refused_before_powering_up(rig):
    with pytest.raises(ValueError, match="4096 samples"):
        rig.tx().write(rig.block[:100])
    assert rig.silent


@pytest.fixture
def status(rig, monkeypatch):
    """The [underflow, overflow] bits, under the test's control. Idle time has set both."""
    bits = [True, True]

    def clear(_, underflow, overflow):
        bits[:] = bits[0] and not underflow, bits[1] and not overflow

    monkeypatch.setattr(rig.bench, "flags", lambda _: tuple(bits))
    monkeypatch.setattr(rig.bench, "clear_flags", clear)
    return bits


def test_underflow_is_reported_once_and_idle_time_is_not(rig, status):
    tx = rig.tx()
    status[0] = True
    for _ in range(3):
        tx.write(rig.block)
        assert not tx.underflowed()
    for _ in range(20):  # through the polls that name the register and those that do not
        status[0] = True
        assert [tx.underflowed(), tx.underflowed(), tx.underflowed()] == [True, False, False]


def test_overflow_is_reported_once_and_idle_time_is_not(rig, status):
    rx = rig.rx()
    status[1] = True
    rx.read()
    assert not rx.overflowed()
    status[1] = True
    assert [rx.overflowed(), rx.overflowed()] == [True, False]


def test_a_late_reader_really_overflows(rig):
    rx = rig.rx(air=replace(rig.air, rx_buffers=2))
    rx.read()
    while not rig.bench.flags(rig.radio)[1]:
        time.sleep(0.01)
    rx.read()
    assert rx.overflowed()


def test_stuck_flag_says_nothing(rig):
    rig.pluto.device(ADC).debug["direct_reg_access"] = Attribute(lambda: "0x7", lambda _: None)
    rx = rig.rx()
    rx.read()
    assert not any(rx.overflowed() for _ in range(20))


def test_register_that_another_program_selected_is_not_taken_for_the_flag(rig, status):
    rx = rig.rx()
    rx.read()
    rig.pluto.device(ADC).debug["direct_reg_access"].write("0x40 0xff")
    assert not rx.overflowed()


def test_unreadable_flag_is_a_warning(rig):
    rig.refuse(rig.pluto.device(DAC).debug, "direct_reg_access")
    tx = rig.tx()
    assert "underflow flag cannot be read" in tx.warnings[0]
    for _ in range(3):
        tx.write(rig.block)
    assert not tx.underflowed()
    assert len(tx.warnings) == 1


def serve_counting(monkeypatch, lengths):
    """Answer each read with the next of `lengths` samples, whose I counts modulo 2000."""
    lengths, sent = iter(lengths), 0

    def read_buffer(session, _):
        nonlocal sent
        count = next(lengths)
        iq = np.zeros((count, 2), "<i2")
        iq[:, 0] = (sent + np.arange(count)) % 2000
        sent += count
        chunk = b"%d\n00000003\n%s" % (4 * count, iq.tobytes()) if count else b""
        session._send(chunk + (b"0\n" if count < 4096 else b""))

    monkeypatch.setattr(IiodSession, "_read_buffer", read_buffer)


def test_short_read_is_flagged_and_shifts_nothing(rig, status, monkeypatch):
    serve_counting(monkeypatch, [4096, 1000, 0, 4096, 4096])
    rx = rig.rx()
    blocks, flags = zip(*[(rx.read(), rx.overflowed()) for _ in range(3)], strict=True)
    assert np.array_equal(np.concatenate(blocks), np.arange(3 * 4096) % 2000)
    assert flags == (False, True, False)


def test_endless_empty_reads_are_an_error(rig, monkeypatch):
    serve_counting(monkeypatch, [0] * 100)
    with pytest.raises(RadioError, match="sends no samples"):
        rig.rx().read()
