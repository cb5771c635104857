"""The driver on a Pluto that was booted with `mode=2r2t`, and on one that lacks RX2."""

import numpy as np
import pytest

import hil
from hil.virtual import Variant
from hil.virtual.pluto import VirtualPluto
from testbed.errors import InputError
from testbed.radio.pluto import PlutoRx, PlutoTx
from testbed.radio.pluto.receiver import Blocks

TWO = {"fc.antennas": 2}


def decibels(samples):
    return 10 * np.log10(np.var(samples, axis=-1))


@pytest.fixture
def counting(monkeypatch):
    """Makes channel k of every virtual ADC give 500 k, plus the sample's number modulo 400."""
    receive = VirtualPluto.receive

    def count(self, asked):
        samples, channels = receive(self, asked).shape
        return (np.arange(samples)[:, None] % 400 + 500 * np.arange(channels)).astype(np.int16)

    monkeypatch.setattr(VirtualPluto, "receive", count)
    return lambda block: np.arange(block) % 400 * (1 + 1j) + np.array([[500j], [1000 + 1500j]])


@pytest.mark.parametrize("path", ["direct", "through pyadi's conversion", "in short reads"])
def test_each_antenna_gets_its_own_i_and_q(make_virtual_bench, counting, monkeypatch, path):
    bench = make_virtual_bench(overrides=TWO)
    air, refill, left = bench.experiment.air, Blocks._refill, []

    def in_pieces(self):
        left.extend([] if left else np.array_split(refill(self), 3, axis=-1))
        return left.pop(0)

    with PlutoRx(bench.fc, air, 50, antennas=2) as rx:
        rx.read()
        if path == "in short reads":
            monkeypatch.setattr(Blocks, "_refill", in_pieces)
        rx._blocks._is_int16 &= path != "through pyadi's conversion"
        block = rx.read()
        assert (block.dtype, block.flags.c_contiguous, rx.warnings) == (np.complex64, True, [])
    assert np.array_equal(block, counting(air.block))


def test_plain_pyadi_finds_a_2r2t_radio_as_its_users_describe_one(make_virtual_bench):
    import adi

    bench = make_virtual_bench(overrides=TWO)
    sdr, stock = adi.ad9361(bench.fc), adi.ad9361(bench.nodes["a"])
    assert [len(x._rxadc.channels) for x in (sdr, stock)] == [4, 2]
    assert [len(x._txdac.channels) for x in (sdr, stock)] == [12, 6]
    assert stock._ctrl.find_channel("voltage2") and not stock._ctrl.find_channel("voltage1")
    with pytest.raises(Exception, match="voltage2 not found"):
        stock.rx()
    with pytest.raises(OSError, match="Invalid argument"):
        sdr.sample_rate = 40e6
    sdr.sample_rate, sdr.rx_lo, sdr.rx_buffer_size = 1e6, 915_000_000, 4096
    sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", 60
    sdr.rx_hardwaregain_chan1 = 50  # This is dropped, as the second receiver is still automatic.
    assert (sdr.gain_control_mode_chan1, sdr.rx_hardwaregain_chan1) == ("slow_attack", 71)
    sdr.gain_control_mode_chan1, sdr.rx_hardwaregain_chan1 = "manual", 50
    try:
        first, second = decibels(sdr.rx())
    finally:
        sdr.rx_destroy_buffer()
    assert first - second == pytest.approx(10, abs=0.5)


def test_both_receivers_get_the_manual_gain_and_both_transmitters_are_off(make_virtual_bench):
    bench = make_virtual_bench(overrides=TWO)
    with PlutoRx(bench.fc, bench.experiment.air, 55, antennas=2) as rx:
        first, second = decibels(rx.read())
        sdr = rx._connection.sdr
        assert (sdr.gain_control_mode_chan1, sdr.rx_hardwaregain_chan1) == ("manual", 55)
        assert (sdr.tx_hardwaregain_chan0, sdr.tx_hardwaregain_chan1) == (-89.75, -89.75)
    assert first == pytest.approx(second, abs=0.5)


def test_a_2r2t_radio_serves_one_antenna_or_a_node(make_virtual_bench):
    bench = make_virtual_bench(variants=dict.fromkeys(["fc", "a"], Variant(second_receiver=True)))
    air = bench.experiment.air
    tone = 0.3 * np.exp(2j * np.pi * np.arange(air.block) / 8).astype(np.complex64)
    with PlutoRx(bench.fc, air, 50) as rx, PlutoTx(bench.nodes["a"], air, -10) as tx:
        for _ in range(air.rx_buffers + 8):
            tx.write(tone)
            heard = rx.read()
        assert tx._connection.sdr.tx_hardwaregain_chan1 == -89.75
    spectrum = abs(np.fft.fft(heard))
    assert heard.shape == (air.block,) and spectrum.max() > 20 * np.median(spectrum)
    assert np.argmax(spectrum) / air.block == pytest.approx(1 / 8, abs=0.05)  # The crystals differ.


def test_a_radio_with_one_receiver_is_refused_before_anything_is_set(make_virtual_bench, tmp_path):
    bench = make_virtual_bench(overrides=TWO, variants={"fc": Variant(second_receiver=False)})
    before = [radio.settings for radio in bench.simulator.radios]
    steps = "only one receiver.*testbed firmware.*two-receivers.sh.*mode=2r2t"
    with pytest.raises(InputError, match=steps):
        hil.run(bench.experiment, out=tmp_path / "r")
    with pytest.raises(InputError, match=steps):
        PlutoRx(bench.fc, bench.experiment.air, 50, antennas=2)
    for radio, old in zip(bench.simulator.radios, before, strict=True):
        assert (radio.settings.tx_lo, radio.calibrations) == (old.tx_lo, [])
    assert not (tmp_path / "r").exists()


def test_a_run_uses_both_receivers_of_a_radio_that_carries_nodes_too(libiio, simulate):
    nodes = "nodes=[{name: a, radio: 'ip:one', tx_gain: -50}, {name: b, radio: 'ip:two'}]"
    sharing = ("air.share_radios=true", "fc.radio=ip:one", "fc.rx_gain=50", nodes)
    run = simulate("backend=virtual", "fc.antennas=2", "steps=1500", *sharing)
    first, second = abs(run.antenna_channels[~run.erased]).mean(axis=0)
    assert first == pytest.approx(second, rel=0.1)  # The simulator's two paths are equally strong.
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.25)


def test_no_pluto_has_three_receivers():
    with pytest.raises(InputError, match="is 3, and a Pluto has at most 2 receivers"):
        hil.load(None, ["backend=virtual", "fc.antennas=3"])
