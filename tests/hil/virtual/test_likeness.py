"""What other people's software relies on: the names of a real radio, and hearing oneself."""

from xml.etree import ElementTree

import numpy as np
import pytest

from hil.virtual import Variant
from testbed.errors import InputError

COUNT = 4000
TONE = (2**15 - 16) * np.exp(2j * np.pi * 0.1 * np.arange(COUNT))


def names(xml):
    """Every device, channel and attribute, with the ids, file names and formats that it has."""
    found = set()
    for device in ElementTree.fromstring(xml).findall("device"):
        where = (device.get("id"), device.get("name"))
        found |= {(*where, each.tag, each.get("name")) for each in device if each.tag != "channel"}
        for channel in device.findall("channel"):
            which = tuple(channel.get(key) for key in ("id", "name", "type"))
            keys = ("name", "filename", "index", "format")
            found |= {(*where, *which, *map(each.get, keys)) for each in channel}
    return found


def test_every_name_is_that_of_a_real_radio(server, shared):
    ours = names(server._booted(0).description)
    real = names((shared / "data/pluto/pluto_revC_v0.32.xml").read_bytes())
    assert len(ours) > 70 and ours - real == set()


def test_buffer_count_is_capped_and_ignored_while_busy_both_in_silence(open_pluto, server):
    first, second = open_pluto(), open_pluto()
    stream = server._booted(0).stream("cf-ad9361-lpc")
    first._rxadc.set_kernel_buffers_count(100)
    first.rx()
    second._rxadc.set_kernel_buffers_count(8)
    assert stream.buffers == 64


def own_tone(uri, tx_gain, rx_gain=None):
    """The spectrum, in dB of 2**15, of a plain pyadi-iio loop-back script."""
    import adi

    sdr = adi.Pluto(uri)
    try:
        sdr.sample_rate, sdr.tx_lo, sdr.rx_lo = 1e6, 915_000_000, 915_000_000
        if rx_gain is not None:
            sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", rx_gain
        sdr.tx_hardwaregain_chan0, sdr.tx_cyclic_buffer, sdr.rx_buffer_size = tx_gain, True, COUNT
        sdr.tx(TONE)
        samples = [sdr.rx() for _ in range(5)][-1]
    finally:
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()
    return 20 * np.log10(abs(np.fft.fft(samples)) / COUNT / 2**15 + 1e-12)


def test_a_radio_hears_its_own_tone_well_above_every_spur(virtual_bench):
    spectrum = own_tone(virtual_bench.fc, -30)
    assert spectrum[COUNT // 10] > -40
    assert np.delete(spectrum, COUNT // 10).max() < spectrum[COUNT // 10] - 40


def test_a_cable_brings_a_weak_tone_to_a_deaf_receiver(make_virtual_bench):
    bench = make_virtual_bench(overrides=["simulator.self_cable=true"])
    assert own_tone(bench.fc, -50, 0).argmax() == COUNT // 10


def test_a_variant_of_no_radio_is_refused(make_virtual_bench):
    with pytest.raises(InputError, match="no radio named 'z'; the radios are fc, a"):
        make_virtual_bench(variants={"z": Variant()})
