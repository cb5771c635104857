import numpy as np
import pytest

from hil.lab.check import levels
from hil.runs.views.spectrum import FREQUENCIES, dbfs, spectrogram
from testbed import burst
from testbed.radio.capabilities import PLUTO

NOISE = 40.0  # counts rms


def received(amplitude, seed):
    """Bursts in noise, through a 12-bit ADC, beside a carrier that is always there."""
    n = np.arange(150_000)
    bursts = np.resize(np.pad(burst.waveform(0, 1), (9000, 17_000)), len(n))
    signal = amplitude * bursts * np.exp(-2j * np.pi * 0.237 * n) + 20 * np.exp(-2.5j * n)
    iq = np.random.default_rng(seed).normal(0, NOISE / 2**0.5, 2 * len(n)) + signal.view(float)
    return np.clip(np.rint(iq), -2048, 2047).astype(np.float32).view(np.complex64)


def heard(amplitude):
    samples, silent = received(amplitude, 1), spectrogram(received(0, 2), PLUTO).mean(axis=0)
    return levels.amplitude(samples, spectrogram(samples, PLUTO), silent, PLUTO)


@pytest.mark.parametrize("amplitude", [5.5, 9, 30, 500, 12_000])
def test_the_amplitude_shows_from_under_the_noise_to_past_full_scale(amplitude):
    assert abs(20 * np.log10(heard(amplitude) / amplitude)) < 1.5


def test_noise_and_a_strangers_carrier_are_not_a_node():
    assert heard(0) is None


def test_the_spectrum_is_in_db_of_full_scale():
    tone = 204.8 * np.exp(2j * np.pi * 0.1 * np.arange(8192))
    spectrum = dbfs(spectrogram(tone, PLUTO).mean(axis=0), PLUTO)
    assert 10 * np.log10(np.sum(10 ** (spectrum / 10))) == pytest.approx(-20, abs=0.01)
    assert FREQUENCIES[spectrum.argmax()] == pytest.approx(0.1, abs=1e-3)
