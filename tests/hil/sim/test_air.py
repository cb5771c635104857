"""Each impairment, measured in the samples and held against its theory."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from hil.sim.air import Medium
from hil.sim.kernels import add_noise
from hil.sim.radio import to_dac
from hil.sim.resample import resample, resample_band
from testbed.experiment import load
from testbed.frame import FULL_SCALE, IF
from tests.helpers import SHARED_CLOCK

N = 1 << 16


def receive(wave, *overrides, count=N):
    """What the fusion center gets while node 0 loops `wave` (full scale 1); and the air."""
    air = Medium(load(None, overrides))
    for index in range(len(air.radios)):
        air.tune(index, 0.0)
    fc, node = air.radios[:2]
    if wave is not None:
        node.configure(0.0, tx_on=True)
        node.tx.start(4, cyclic=True)
        node.tx.push(to_dac(np.rint(wave.astype(complex).view(float) * 32767).astype(np.int16)), 0)
    fc.rx.start(count, 4, 200)
    air.capture(fc, fc.time(200 + count))
    return air.deliver(fc).astype(float).view(complex)[:, 0], air


def tone(cycles, size=FULL_SCALE):
    return size * np.exp(2j * np.pi * cycles * np.arange(4096))


def line(x, cycles):
    """Amplitude of the spectral line at a frequency."""
    window = signal.windows.flattop(len(x))
    return np.sum(x * window * np.exp(-2j * np.pi * cycles * np.arange(len(x)))) / window.sum()


def frequency(x):
    return np.polyfit(np.arange(len(x)), np.unwrap(np.angle(x)), 1)[0] / (2 * np.pi)


def decibels(x):
    return 20 * np.log10(abs(x))


STRONG = "nodes.0.distance=0.2"


@pytest.mark.parametrize("tx_gain, rx_gain", [(-10, 50), (-16, 50), (-10, 40)])
def test_the_channel_comes_out_as_one_over_distance(tx_gain, rx_gain):
    gains = (f"nodes.0.tx_gain={tx_gain}", f"fc.rx_gain={rx_gain}")
    x, air = receive(tone(IF), *SHARED_CLOCK, *gains, count=8 * N)
    slots = (x * np.exp(-2j * np.pi * IF * np.arange(len(x)))).reshape(-1, 128) @ air.layout.window
    channel = abs(slots.mean()) * np.sqrt(0.5 / slots.var()) / air.layout.full_scale(150)
    assert channel == pytest.approx(10 ** ((tx_gain + 10) / 20) / 2, rel=0.04)


def test_receive_gain_scales_signal_and_noise():
    low, high = (receive(tone(IF), *SHARED_CLOCK, f"fc.rx_gain={g}")[0] for g in (44, 56))
    assert decibels(line(high, IF) / line(low, IF)) == pytest.approx(12, abs=0.1)


def test_one_crystal_moves_carrier_and_samples():
    wave = tone(IF) * np.where(np.arange(4096) < 2048, 1, 0)
    x, air = receive(wave, "simulator.clock_allan_deviation=0", STRONG, count=16 * N)
    error = (1 + air.radios[1].clock.offset) / (1 + air.radios[0].clock.offset) - 1
    assert 3e-6 < abs(error) <= 50e-6
    edges = np.flatnonzero(np.diff((abs(x) > 600).astype(int)) > 0)
    edges = edges[np.diff(edges, prepend=-9999) > 3000][1:]
    period = np.polyfit(np.arange(len(edges)), edges, 1)[0]
    assert 4096 / period - 1 == pytest.approx(error, abs=3e-7)
    heard = frequency(x[edges[0] + 50 : edges[0] + 2000])
    assert (heard - IF) * 1e6 == pytest.approx(error * (915e6 + IF * 1e6), abs=3)


def test_dc_leaked_carrier_and_both_images():
    x, _ = receive(tone(0.125), "simulator.clock_allan_deviation=0", STRONG, count=4 * N)
    offset = frequency(x) - 0.125
    wanted = line(x, 0.125 + offset)
    assert decibels(line(x, offset) / wanted * FULL_SCALE) == pytest.approx(-50, abs=1.5)
    assert decibels(line(x, offset - 0.125) / wanted) == pytest.approx(-50, abs=1.5)
    assert decibels(line(x, -offset - 0.125) / wanted) == pytest.approx(-50, abs=1.5)
    assert abs(line(x, 0)) == pytest.approx(6, abs=0.6)


def test_phase_noise_of_the_two_oscillators():
    x, _ = receive(tone(IF), *SHARED_CLOCK, "nodes.0.distance=0.004", "fc.rx_gain=18")
    x = x * np.exp(-2j * np.pi * IF * np.arange(N))
    x = (x / x.mean()).reshape(-1, 4)  # each phase of the IF has its own DC and image
    x = x - x.mean(axis=0)
    assert np.degrees(np.sqrt(x.imag.var() - x.real.var())) == pytest.approx(0.3 * 2**0.5, rel=0.05)


def test_the_lo_phase_is_random_and_lost_on_power_down():
    radio = Medium(load(None)).radios[1]
    phases = []
    for _ in range(300):
        radio.configure(0.0, tx_on=False)
        radio.configure(0.0, tx_on=True)
        phases.append(radio.tx_phase)
    assert stats.kstest(phases, "uniform").pvalue > 0.01
    radio.configure(0.0, tx_gain=-20)
    assert radio.tx_phase == phases[-1]


def test_twelve_bits_clip():
    x, _ = receive(tone(IF), "fc.rx_gain=73", STRONG)
    assert (x.real.min(), x.real.max()) == (-2048, 2047)
    assert list(to_dac(np.array([15, 16, -32768, 32767], np.int16))) == [1j, -2048 + 2047j]


def test_thermal_noise_is_white_and_gaussian():
    bits = np.random.default_rng(0).bit_generator.random_raw(4 * N).view(np.int32)
    x = np.zeros(4 * N, np.complex64)
    add_noise(x, bits, 3.0)
    assert stats.kstest(x.view(np.float32) / 3, "norm").pvalue > 0.01
    assert abs(np.mean(x * x)) < 0.15
    assert (
        np.ptp(decibels(signal.welch(x, nperseg=32, detrend=False, return_onesided=False)[1])) < 0.6
    )
    assert receive(None)[0].std() == pytest.approx(40, rel=0.02)


def pure(cycles):
    return lambda first, end: np.exp(2j * np.pi * cycles * np.arange(first, end)).astype("c8")


@given(st.floats(-0.37, 0.37), st.floats(-50, 5000), st.floats(-2e-4, 2e-4))
def test_resampling_matches_the_continuous_signal(cycles, start, skew):
    exact = np.exp(2j * np.pi * cycles * (start + (1 + skew) * np.arange(4096)))
    error = resample(pure(cycles), start, 1 + skew, 4096) - exact
    assert np.mean(abs(error) ** 2) < 10**-4.4  # a Pluto's own EVM is -43 dB


def test_resampling_to_another_rate_filters():
    exact = np.exp(2j * np.pi * 0.1 * (3.3 + 2.5 * np.arange(1000)))
    assert resample_band(pure(0.1), 3.3, 2.5, 1000, -0.2, 0.2) == pytest.approx(exact, abs=0.01)
    assert abs(resample_band(pure(0.3), 3.3, 2.5, 1000, -0.2, 0.2)).max() < 1e-3


def test_being_heard_leaves_a_queued_block_as_it_was():
    air = Medium(load(None))
    fc, node = air.radios[:2]
    for index in (0, 1):
        air.tune(index, 0.0)
    node.configure(0.0, tx_on=True)
    node.tx.start(4)
    node.tx.push(np.full(3 * 4096, 100, np.complex64), 0)
    fc.rx.start(4096, 4, 200)
    air.capture(fc, fc.time(200 + 4096))
    assert air.deliver(fc).any()
    assert (node.dac(0, 3 * 4096) == 100).all()
