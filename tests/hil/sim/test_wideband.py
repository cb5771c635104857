"""Echoes and filters, against the delayed tones that they stand for."""

import numpy as np
import pytest

from hil.sim.wideband import Path
from testbed.experiment import load


def gain(path, cycles, offset=0.0):
    """Of a tone, read 0.3 samples late by a clock that is 40 ppm fast."""
    out, step = np.empty(1024, np.complex64), 1 + 4e-5

    def tone(first, end):
        return np.exp(2j * np.pi * cycles * np.arange(first, end)).astype(np.complex64)

    path.resample(tone, 500.3, step, offset, out)
    return np.mean(out * np.exp(-2j * np.pi * cycles * (500.3 + step * np.arange(1024))))


def test_each_filter_is_flat_to_045_and_halves_a_tone_at_05():
    plain = Path(load(None), 0)
    assert [gain(plain, f) for f in (-0.44, 0.1, 0.44)] == pytest.approx([1] * 3, abs=0.01)
    assert abs(gain(plain, 0.4, offset=0.1)) == pytest.approx(0.5, abs=0.02)
    assert abs(gain(plain, 0.4, offset=0.2)) < 0.01


def test_an_echo_has_its_delay_and_level_and_a_phase_for_each_node():
    experiment = load(None, ["simulator.echoes=[{delay: 2.5 us, level: 8 dB}]"])
    first, second = Path(experiment, 0), Path(experiment, 1)
    low, high = gain(first, 0.1) - 1, gain(first, 0.2) - 1
    assert abs(low) == pytest.approx(10 ** (-8 / 20), abs=0.005)
    assert high / low == pytest.approx(np.exp(-2j * np.pi * 0.1 * 2.5), abs=0.02)
    assert abs(gain(second, 0.1) - 1 - low) > 0.02
