"""Channel inversion, against what the air and a power meter would make of its weights."""

import numpy as np
import pytest

from fc.sums.inversion import invert
from testbed.experiment import load
from testbed.frame import Layout
from testbed.subcarriers import Subcarriers

LIMITS = np.array([150.0, 40.0, 900.0, 150.0])


def grid_for(packing="real"):
    limits = [f"nodes.{name}.power_limit={x}" for name, x in zip("abcd", LIMITS, strict=True)]
    experiment = load(None, [f"sums.packing={packing}", *limits])
    return Subcarriers(experiment, Layout(experiment.air, 4))


def rayleigh(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.mark.parametrize("seed", range(10))
def test_the_air_adds_the_vectors_on_every_subcarrier_in_use(seed):
    rng, grid = np.random.default_rng(seed), grid_for()
    responses, sizes = rayleigh(rng, 4, grid.count), 10 ** rng.uniform(-2, 2, 4)
    vectors = sizes[:, None] * rng.normal(size=(4, grid.count))
    found = invert(grid, responses, sizes)
    received = (responses * found.weights * vectors / sizes[:, None]).sum(axis=0)
    assert found.active.sum() > grid.count / 2
    assert received / found.level == pytest.approx(vectors.sum(axis=0) * found.active)


@pytest.mark.parametrize("packing", ["real", "complex"])
@pytest.mark.parametrize("seed", range(5))
def test_the_weakest_node_sends_just_below_its_limit_and_no_node_above(seed, packing):
    rng, grid = np.random.default_rng(seed), grid_for(packing)
    found = invert(grid, rayleigh(rng, 4, grid.count), rng.uniform(0.5, 2, 4))
    used = np.concatenate([grid.cells(frame, found.active) for frame in range(61)]) % grid.count
    per_cell = abs(found.weights[:, used]) ** 2 * (2 if packing == "complex" else 1)
    shares = per_cell.sum(axis=1) / (61 * grid.data_slots) / LIMITS
    assert shares.argmax() == found.weakest and 0.95 < shares.max() < 1


def test_a_deep_fade_is_left_out_and_costs_the_other_subcarriers_nothing():
    grid = grid_for()
    responses = np.ones((4, grid.count), complex)
    flat = invert(grid, responses, np.ones(4))
    responses[2, 5] = 0
    faded = invert(grid, responses, np.ones(4))
    assert flat.active.all() and np.flatnonzero(~faded.active).tolist() == [5]
    assert np.isfinite(faded.weights).all() and not faded.weights[:, 5].any()
    assert faded.level == pytest.approx(flat.level * np.sqrt(grid.count / (grid.count - 1)))


def test_a_node_with_a_vector_of_zeros_is_silent_and_limits_nothing():
    grid, sizes = grid_for(), np.array([1.0, 0.0, 1.0, 1.0])
    responses = rayleigh(np.random.default_rng(0), 4, grid.count)
    heard = invert(grid, responses, sizes)
    responses[1] = 0
    unheard = invert(grid, responses, sizes)
    assert unheard.level == heard.level and not unheard.weights[1].any()


def test_the_level_scales_with_the_channels_and_the_share_and_against_the_vectors():
    grid, sizes = grid_for(), np.array([1.0, 2.0, 3.0, 4.0])
    responses = rayleigh(np.random.default_rng(0), 4, grid.count)
    scaled = invert(grid, 3j * responses, 7 * sizes, 0.5)
    assert scaled.level == pytest.approx(invert(grid, responses, sizes).level * 3 * 0.5 / 7)
