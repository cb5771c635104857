"""Ranges, rounding and errors, seen through unmodified pyadi-iio."""

import errno
import itertools
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.virtual import clock_chain


def refusal(action, *arguments):
    with pytest.raises(OSError) as caught:
        action(*arguments)
    return caught.value.errno


def test_boot_state(open_pluto):
    sdr = open_pluto(as_booted=True)
    assert (sdr.sample_rate, sdr.rx_lo, sdr.tx_lo) == (30_720_000, 2_400_000_000, 2_450_000_000)
    assert (sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (18_000_000, 18_000_000)
    assert (sdr.tx_hardwaregain_chan0, sdr.gain_control_mode_chan0) == (-10, "slow_attack")
    assert sdr._get_iio_attr("altvoltage1", "powerdown", True) == 0
    assert (sdr.dds_enabled, sdr.dds_scales) == (["1"] * 4, ["0.000000"] * 4)
    assert "PlutoSDR" in repr(sdr)


def test_boot_values_are_those_of_a_real_radio(open_pluto, shared):
    real = ElementTree.parse(shared / "data/pluto/pluto_revC_v0.32.xml")
    # The real one has a factory trim, and lists ports and modes that it cannot use.
    differ = ("xo_correction", "rf_port_select_available", "ensm_mode_available")
    compared = 0
    for device in open_pluto(as_booted=True).ctx.devices:
        dump = real.find(f"device[@name='{device.name}']")
        places = [(device, dump)]
        for channel in device.channels:
            kind = "output" if channel.output else "input"
            places.append((channel, dump.find(f"channel[@id='{channel.id}'][@type='{kind}']")))
        for ours, theirs in places:
            for name, attribute in ours.attrs.items():
                value = theirs.find(f"attribute[@name='{name}']").get("value")
                if name.endswith("path_rates"):  # apart from the PLL's last digit
                    assert attribute.value.split()[1:] == value.split()[1:]
                elif not name.startswith(differ):
                    assert attribute.value.split() == value.split(), name
                    compared += 1
    assert compared > 60


def test_each_radio_has_its_own_serial(open_pluto, server):
    serials = {open_pluto(i, True).ctx.attrs["hw_serial"] for i in range(len(server.uris))}
    assert len(serials) == 5


@given(st.integers(325_000_000, 3_800_000_000))
def test_lo_rounds_within_a_few_hertz(frequency):
    assert abs(clock_chain.tune(frequency) - frequency) <= 1 + 4.77 / 2


@pytest.mark.parametrize(
    ("lo", "step"), [(433e6, 0.60), (915e6, 1.19), (2.4e9, 2.38), (3.5e9, 4.77)]
)
def test_lo_step(lo, step):
    made = sorted({clock_chain.tune(lo + offset) for offset in range(0, 100, 2)})
    steps = [(b - a) / step for a, b in itertools.pairwise(made)]
    assert steps == pytest.approx([round(each) for each in steps], abs=0.03)


@given(st.integers(521_000, 20_000_000))
def test_rate_reads_back_within_a_few_hertz(rate):
    assert abs(clock_chain.chain(rate, clock_chain.Fir(128, 4)).rate - rate) <= 2


def test_lo_range(open_pluto):
    sdr = open_pluto()
    for lo in (325_000_000, 3_800_000_000):
        sdr.rx_lo = lo
        assert sdr.rx_lo == pytest.approx(lo, abs=8)
    assert refusal(setattr, sdr, "tx_lo", 324_999_999) == errno.EINVAL
    assert refusal(setattr, sdr, "rx_lo", 3_800_000_001) == errno.EINVAL


def test_rate_range_follows_the_fir(open_pluto):
    sdr = open_pluto(as_booted=True)
    rate = sdr._ctrl.find_channel("voltage0").attrs["sampling_frequency"]
    fir = sdr._ctrl.find_channel("out").attrs["voltage_filter_fir_en"]
    assert refusal(rate._write, "1000000") == errno.EINVAL
    assert refusal(fir._write, "1") == errno.EINVAL  # none is loaded
    sdr.sample_rate = 1e6
    assert sdr._get_iio_attr("voltage0", "sampling_frequency_available", False)[0] == 520_833
    assert refusal(fir._write, "0") == errno.EINVAL  # the rate needs it
    assert refusal(rate._write, "520000") == errno.EINVAL
    assert sdr.sample_rate == 1e6


def test_bandwidth_is_clamped_without_an_error(open_pluto):
    sdr = open_pluto()
    sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth = 10, 10**9
    assert (sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (200_000, 40_000_000)


def test_tx_gain_is_cut_toward_zero(open_pluto):
    sdr = open_pluto()
    sdr.tx_hardwaregain_chan0 = -10.49
    assert sdr.tx_hardwaregain_chan0 == -10.25
    for gain in (0.25, -90):
        assert refusal(setattr, sdr, "tx_hardwaregain_chan0", gain) == errno.EINVAL


def test_rx_gain_needs_manual_mode_and_its_range_follows_the_lo(open_pluto):
    sdr = open_pluto()
    assert refusal(sdr._set_iio_attr, "voltage0", "hardwaregain", False, 20) == errno.EOPNOTSUPP
    assert refusal(setattr, sdr, "gain_control_mode_chan0", "auto") == errno.EINVAL
    sdr.gain_control_mode_chan0 = "manual"
    assert refusal(setattr, sdr, "rx_hardwaregain_chan0", -3) == errno.EINVAL
    sdr.rx_hardwaregain_chan0 = 73
    assert sdr.rx_hardwaregain_chan0 == 73
    sdr.rx_lo = 2_400_000_000
    assert sdr.rx_hardwaregain_chan0 == 71
    assert refusal(setattr, sdr, "rx_hardwaregain_chan0", 72) == errno.EINVAL


def test_dds_ranges(open_pluto):
    sdr = open_pluto()
    assert refusal(setattr, sdr, "dds_frequencies", [500_001]) == errno.EINVAL
    assert refusal(setattr, sdr, "dds_scales", [1.5]) == errno.EINVAL
    sdr.dds_frequencies = [100_000]
    assert 0 < 100_000 - int(sdr.dds_frequencies[0]) < 1e6 / 2**16


def test_fpga_filter_divides_the_rate(open_pluto, bench):
    sdr = open_pluto()
    sdr.rx_dec8_filter_en = True
    assert sdr.rx_dec8_filter_en
    assert (sdr.sample_rate, bench.radios[0].settings.sample_rate) == (1e6, 125e3)
