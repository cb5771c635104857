"""Samples, seen through unmodified pyadi-iio."""

import errno
import time

import numpy as np
import pytest

STATUS = 0x80000088
COUNT = 4000
TONE = 2**13 * np.exp(2j * np.pi * 0.1 * np.arange(COUNT))


def capture(sdr):
    sdr.rx_buffer_size = COUNT
    sdr.rx()
    samples = sdr.rx()
    sdr.rx_destroy_buffer()
    return samples


def level(samples, frequency):
    """The complex amplitude at a frequency, in cycles a sample."""
    return np.mean(samples * np.exp(-2j * np.pi * frequency * np.arange(len(samples))))


@pytest.fixture
def looped(open_pluto):
    sdr = open_pluto()
    sdr.loopback = 1
    return sdr


def test_digital_loopback_repeats_a_cyclic_buffer_shifted_by_four_bits(looped):
    i, q = np.random.default_rng(0).integers(-(2**15), 2**15, (2, COUNT // 4))
    looped.tx_cyclic_buffer = True
    looped.tx(i + 1j * q)
    got, wanted = capture(looped), np.tile((i >> 4) + 1j * (q >> 4), 4)
    assert np.array_equal(got, np.roll(wanted, np.flatnonzero(got == wanted[0])[0]))
    looped.tx_destroy_buffer()
    assert not capture(looped).any()


@pytest.mark.parametrize("frequency", [100_000, -250_000])
def test_dds_tone(looped, frequency):
    looped.dds_single_tone(frequency, 0.5)
    made = np.sign(frequency) * int(looped.dds_frequencies[0]) / 1e6
    assert abs(level(capture(looped), made)) == pytest.approx(1024, rel=0.01)


def test_tones_return_when_a_buffer_closes(looped):
    looped.dds_single_tone(200_000, 0.5)
    looped.tx_cyclic_buffer = True
    looped.tx(TONE)
    assert abs(level(capture(looped), 0.2)) < 1
    looped.tx_destroy_buffer()
    assert abs(level(capture(looped), 0.2)) > 1000


def test_disabling_the_dds_takes_the_dac_off_the_buffer(looped):
    looped.tx_cyclic_buffer = True
    looped.tx(TONE)
    looped.disable_dds()
    assert not capture(looped).any()


def test_matrix_applies_a_complex_gain(looped):
    looped.tx_cyclic_buffer = True
    looped.tx(np.full(COUNT, 8000 + 16000j))
    for channel, phase in (("voltage0", -0.25), ("voltage1", 0.25)):
        looped._set_iio_attr(channel, "calibscale", True, 0.5, looped._txdac)
        looped._set_iio_attr(channel, "calibphase", True, phase, looped._txdac)
    assert capture(looped) == pytest.approx((500 + 1000j) * (0.5 + 0.25j), abs=1)


def test_another_radio_hears_gain_correction_and_power_down(open_pluto):
    listener, sender = open_pluto(0), open_pluto(1)
    listener.gain_control_mode_chan0, listener.rx_hardwaregain_chan0 = "manual", 50
    sender.tx_cyclic_buffer = True
    sender.tx(TONE)
    loud = abs(level(capture(listener), 0.1))
    sender.tx_hardwaregain_chan0 = -16
    assert abs(level(capture(listener), 0.1)) == pytest.approx(loud / 2, rel=0.1)

    sender._set_iio_dev_attr("xo_correction", 40_000_400)  # 10 ppm, so it tunes that much lower
    moved = 0.1 - (915e6 + 1e5) * 10e-6 / 1e6
    assert abs(level(capture(listener), moved)) == pytest.approx(loud / 2, rel=0.1)

    sender._set_iio_attr("altvoltage1", "powerdown", True, 1)
    assert abs(level(capture(listener), moved)) < loud / 10


def test_flags_are_sticky_and_cleared_by_their_own_bit(open_pluto):
    sdr = open_pluto()
    sdr.tx(TONE)
    sdr.rx()
    while not sdr._rxadc.reg_read(STATUS) & 4:
        time.sleep(0.01)
    sdr.rx_destroy_buffer()
    sdr.tx_destroy_buffer()
    sdr.tx_cyclic_buffer = True
    sdr.tx(TONE)  # which cannot run dry
    for device, bit in ((sdr._rxadc, 4), (sdr._txdac, 1)):
        device.reg_write(STATUS, 7 - bit)
        assert device.reg_read(STATUS) == bit
        device.reg_write(STATUS, bit)
        assert device.reg_read(STATUS) == 0


def test_only_a_cyclic_buffer_makes_the_radio_busy(open_pluto):
    first, second = open_pluto(), open_pluto()
    first.tx(TONE)
    second.tx(TONE)
    second.tx_destroy_buffer()
    second.tx_cyclic_buffer = True
    with pytest.raises(OSError) as caught:
        second.tx(TONE)
    assert caught.value.errno == errno.EBUSY
    first.tx_destroy_buffer()
    second.tx(TONE)
