"""The combiner that reads a sum, against linear algebra that is worked out here."""

import numpy as np
import pytest

from fc.sums.antennas import _combine_responses, _fit
from fc.sums.responses import RESPONSE

SUBCARRIERS = 6
SHARES = np.full(SUBCARRIERS, 1 / SUBCARRIERS)


def drawn(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def responses(values):
    table = np.zeros(values.shape, RESPONSE)
    table["value"], table["weight"] = values, 50
    return table


def fitted(channels, gains, meant, noise, across=1.0):
    flat = responses(np.ones((*channels.shape, SUBCARRIERS)))
    gains, meant = (np.outer(x, np.ones(SUBCARRIERS, complex)) for x in (gains, meant))
    combiner = np.full(len(channels), 7 + 0j)
    _fit(channels, flat, gains, meant, SHARES, noise + 0j, across, combiner)
    return combiner


@pytest.mark.parametrize("seed", range(5))
def test_as_many_antennas_as_nodes_undo_any_error_of_the_gains(seed):
    channels, gains, meant = drawn(seed, 3, 3), drawn(seed + 10, 3), np.array([1, 2, 0.5])
    combiner = fitted(channels, gains, meant, noise=1e-12 * np.eye(3))
    assert combiner.conj() @ channels * gains == pytest.approx(meant, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_one_node_is_read_with_the_whitened_matched_filter(seed):
    channel, mixing = drawn(seed, 3, 1), drawn(seed + 10, 3, 3)
    noise = mixing @ mixing.conj().T
    ratios = fitted(channel, [1], [1], noise) / np.linalg.solve(noise, channel[:, 0])
    assert ratios == pytest.approx(np.full(3, abs(ratios[0])))


def test_the_combiner_is_kept_if_nothing_was_sent():
    assert fitted(drawn(0, 2, 3), np.zeros(3), np.ones(3), np.eye(2)).tolist() == [7, 7]


@pytest.mark.parametrize("seed", range(3))
def test_a_combined_response_is_that_of_the_combined_signal(seed):
    channels, values, combiner = drawn(seed, 2, 3), drawn(10, 2, 3, SUBCARRIERS), drawn(20, 2)
    combined = np.zeros((3, SUBCARRIERS), RESPONSE)
    _combine_responses(channels, responses(values), np.ones(2), combiner, combined)
    arriving = np.einsum("a,an,ank->nk", combiner.conj(), channels, values)
    assert (combiner.conj() @ channels)[:, None] * combined["value"] == pytest.approx(arriving)
