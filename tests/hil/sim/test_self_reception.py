"""A virtual Pluto hears itself, as the loop-back scripts of plain pyadi-iio expect."""

import numpy as np
import pytest
from scipy import signal

from hil.sim.settings import usual_fir_gain

COUNT = 1 << 14
BOOT_RATE = 30.72e6


@pytest.fixture
def hear(make_virtual_bench):
    """Gives the first block that a radio receives of its own tone at an eighth of the rate."""
    import adi

    def hear(source, scale, lo, rate, *overrides, **gains):
        sdr = adi.Pluto(make_virtual_bench(overrides=overrides).fc)
        try:
            if rate != BOOT_RATE:
                sdr.sample_rate = int(rate)
            sdr.tx_lo = sdr.rx_lo = int(lo)
            for name, value in gains.items():
                setattr(sdr, f"{name}_chan0", value)
            if source == "dds":
                sdr.dds_single_tone(int(rate / 8), scale)
            else:
                sdr.tx_cyclic_buffer = True
                sdr.tx(scale * 32767 * np.exp(2j * np.pi * np.arange(4096) / 8))
            sdr.rx_buffer_size = COUNT
            return sdr.rx()
        finally:
            sdr.tx_destroy_buffer()
            sdr.rx_destroy_buffer()

    return hear


def tone_and_spur(samples):
    """dB of 2**15: the line at an eighth of the rate, and the strongest other one."""
    window = signal.windows.flattop(COUNT, sym=False)
    levels = 20 * np.log10(abs(np.fft.fft(samples * window)) / window.sum() / 2**15)
    near = abs(np.arange(COUNT) - COUNT // 8) < 8
    return levels[near].max(), levels[~near].max()


@pytest.mark.parametrize("source", ["dds", "buffer"])
@pytest.mark.parametrize("lo, rate", [(433e6, 1e6), (1e9, BOOT_RATE), (2450e6, BOOT_RATE)])
def test_its_own_tone_stands_clear_with_automatic_gain(hear, source, lo, rate):
    tone, spur = tone_and_spur(hear(source, 1.0, lo, rate, tx_hardwaregain=-30))
    assert -40 < tone < -30  # the ADC clips at -24
    assert spur < tone - 40


@pytest.mark.parametrize("source, lo, rate", [("buffer", 915e6, 1e6), ("dds", 2.4e9, BOOT_RATE)])
def test_a_cable_carries_a_weak_tone_to_a_deaf_receiver(hear, source, lo, rate):
    gains = {"tx_hardwaregain": -50, "gain_control_mode": "manual", "rx_hardwaregain": 0}
    tone, spur = tone_and_spur(hear(source, 0.25, lo, rate, "simulator.self_cable=true", **gains))
    assert spur < tone - 15
    without, _ = tone_and_spur(hear(source, 0.25, lo, rate, **gains))
    assert tone - without == pytest.approx(20, abs=1)


@pytest.mark.parametrize("rate, loss", [(1e6, 6), (20e6, 6), (25e6, 0), (61e6, 0)])
def test_the_fir_of_low_rates_costs_the_transmitter_6_db(hear, rate, loss):
    gains = {"tx_hardwaregain": -20, "gain_control_mode": "manual", "rx_hardwaregain": 0}
    tone, _ = tone_and_spur(hear("buffer", 1.0, 915e6, rate, "simulator.self_cable=true", **gains))
    # Full scale is 7 dBm with no FIR, and 0 dBm fills the ADC, which is 24 dB under 2**15.
    assert tone == pytest.approx(7 - loss - 20 - 24.1, abs=0.2)
    assert 20 * np.log10(usual_fir_gain(rate)) == pytest.approx(-loss, abs=0.1)
