"""Sums at a fusion center with two antennas."""

import numpy as np
import pytest

import hil
from rigs.sums import BENCH, ECHO
from testbed.errors import InputError

TWO = "fc.antennas=2"
FADING = ("simulator.fading=rayleigh", "simulator.doppler=3")
VECTORS = np.random.default_rng(0).normal(size=(4, 20_000))


def error_of(result):
    return np.mean((result.value - VECTORS.sum(axis=0)) ** 2)


def test_on_the_model_each_node_may_have_an_antenna_to_itself(tmp_path):
    seen = []

    def control(link):
        seen.append(link.channel)
        return link.sizes[:, None] / link.channel, 1.0

    given = 0.3 * np.array([[1, 1j, 0, 0], [0, 0, -1, 1]])
    same_sizes = np.sign(VECTORS)
    with hil.open_bench(BENCH, [TWO], "model", tmp_path, control=control) as bench:
        assert bench.channels().shape == (2, 4, 32)
        result = bench.sum(same_sizes, channels=given)
        assert bench.channels()[..., 7] == pytest.approx(given)
        with pytest.raises(InputError, match=r"must be \[2, 4\], or \[2, 4, 32\]"):
            bench.sum(VECTORS, channels=given[0])
    assert abs(seen[0]) == pytest.approx(0.3 / np.sqrt(2), rel=1e-3)
    assert np.mean((result.value - same_sizes.sum(axis=0)) ** 2) == pytest.approx(0.25, rel=0.05)


def test_on_the_air_the_error_is_small_and_truly_stated_with_an_echo_at_each_antenna(tmp_path):
    with hil.open_bench(BENCH, [TWO, *FADING, ECHO], out=tmp_path) as bench:
        results = [bench.sum(VECTORS) for _ in range(4)]
        channels = abs(bench.channels())
    error = np.mean([error_of(result) for result in results])
    assert 10 * np.log10(error / 4) < -23
    assert error == pytest.approx(np.mean([result.expected_mse for result in results]), rel=0.3)
    shapes = channels / channels.mean(axis=2, keepdims=True)
    assert shapes.shape == (2, 4, 32) and abs(shapes[0] - shapes[1]).max() > 0.2
