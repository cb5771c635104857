"""The common gain of a frame and the errors that it states, against sums that are worked out."""

import numpy as np
import pytest

from fc.receiver.locks import LOCK, State
from fc.sums.arrivals import align, interpolate
from fc.sums.responses import RESPONSE

SUBCARRIERS, SLOTS, DT = 8, 5, 0.004
ALONG = (np.arange(SLOTS) + 0.5) / SLOTS


def locked(nodes):
    locks = np.zeros(nodes, LOCK)
    locks["state"], locks["tracker"]["dt"], locks["tracker"]["channel"] = State.LOCKED, DT, 1
    return locks


def aligned(gains, sizes, is_real, locks=None, noise=0.0, along=ALONG, meant=None):
    """`align` for nodes with flat responses, which arrive with `gains` [nodes] times `meant`."""
    table = np.zeros((len(sizes), SUBCARRIERS), RESPONSE)
    table["value"], table["weight"] = 1, 50
    sizes = np.array(sizes, float)
    meant = sizes[:, None] + 0j if meant is None else meant
    weights, shares = meant * np.ones(SUBCARRIERS), np.full(meant.shape[1], 1 / meant.shape[1])
    arrivals = np.outer(gains, np.ones(SLOTS, complex))
    locks = locked(len(sizes)) if locks is None else locks
    known = (locks, table, weights, arrivals, sizes, meant, shares, along, noise, is_real)
    common, departure, unseen, misses = align(*known)
    return common, departure, (unseen, *misses)


def test_precompensation_that_cancels_a_turning_channel_gives_a_steady_arrival():
    locks, rate, lag = locked(1), 200.0, 0.0019
    # Time counts from the middle of the data, so the pilots are at `lag` and one frame earlier.
    locks["before"], locks["tracker"]["channel"] = 2 * np.exp(1j * rate * np.array([lag - DT, lag]))
    locks["sent"]["phase"], locks["sent"]["rate"] = 0.3, -rate
    arrivals = interpolate(locks, np.linspace(0, 1, SLOTS), lag, np.ones(1, bool))
    assert arrivals == pytest.approx(np.full((1, SLOTS), 2 * np.exp(0.3j)))


def test_arrivals_lie_between_the_pilots_and_an_unreliable_node_is_taken_out():
    locks, sent = locked(4), np.array([True, True, True, False])
    locks["before"], locks["state"][1], locks["dipped"][2] = 1j, State.FOUND, True
    arrivals = interpolate(locks, np.array([0, 0.25, 1]), 0.0, sent)
    assert arrivals[0] == pytest.approx([1j, 0.25 + 0.75j, 1])
    assert sent.tolist() == [True, False, False, False]


@pytest.mark.parametrize("is_real", [True, False])
def test_a_gain_that_all_senders_share_is_no_error(is_real):
    common, miss, errors = aligned([2j, 99, 2j], [1, 0, 3], is_real)
    assert common == pytest.approx(np.full(SLOTS, 2j))
    assert [miss, *errors] == pytest.approx([0, 0, 0, 0], abs=1e-12)


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_the_stated_errors_are_those_of_unrelated_and_of_equal_vectors(seed, is_real):
    rng = np.random.default_rng(seed)
    gains, sizes = 1j + 0.2 * (rng.normal(size=4) + 1j * rng.normal(size=4)), rng.uniform(1, 3, 4)
    common, _, (_, if_unrelated, if_alike) = aligned(gains, sizes, is_real)

    def error(values):
        vectors = sizes[:, None] * values
        result = gains @ vectors / common[0]
        return np.mean(abs((result.real if is_real else result) - vectors.sum(axis=0)) ** 2)

    assert if_unrelated == pytest.approx(error(rng.normal(size=(4, 50_000))), rel=0.03)
    assert if_alike == pytest.approx(error(np.ones((4, 1))), rel=1e-3)


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("spread", [0, 0.2])
def test_an_intended_misalignment_is_an_error_but_is_neither_undone_nor_a_departure(
    spread, is_real
):
    rng = np.random.default_rng(0)
    sizes, gains = rng.uniform(1, 3, 4), 2j + spread * rng.normal(size=8).view(complex)
    meant = sizes[:, None] * rng.uniform(0, 1, (4, SUBCARRIERS)) * np.exp([[0], [1j], [0], [0]])
    meant[2], meant[0, :3] = 0, 0
    common, departure, (_, if_unrelated, if_alike) = aligned(gains, sizes, is_real, meant=meant)
    if not spread:
        assert common == pytest.approx(np.full(SLOTS, 2j)) and departure < 1e-12

    def error(values):
        result = (gains[:, None] * meant).T @ values / common[0]
        return np.mean(abs((result.real if is_real else result) - sizes @ values) ** 2)

    assert if_unrelated == pytest.approx(error(rng.normal(size=(4, 50_000))), rel=0.03)
    assert if_alike == pytest.approx(error(np.ones((4, 1))))


def test_the_wander_between_two_pilots_is_that_of_a_brownian_bridge():
    locks, white, points = locked(1), 3.0, 200
    locks["tracker"]["wander"]["white"] = white
    steps = np.random.default_rng(0).normal(size=(4000, points)) * np.sqrt(white * DT / points)
    walks = steps.cumsum(axis=1)
    bridges = walks - walks[:, -1:] * np.arange(1, points + 1) / points
    errors = 2 * np.exp(1j * bridges) - 2
    assert aligned([1], [2], False, locks)[2][0] == pytest.approx(
        np.mean(abs(errors) ** 2), rel=0.05
    )
    assert aligned([1], [2], True, locks)[2][0] == pytest.approx(np.mean(errors.real**2), rel=0.1)
    # A short vector lies just after the pilots, where the phase has not yet wandered far.
    early = aligned([1], [2], False, locks, along=np.array([0.05]))[2][0]
    assert early == pytest.approx(np.mean(abs(errors[:, 9]) ** 2), rel=0.1)


def test_noisy_pilots_and_soundings_add_their_variances_and_half_of_them_on_one_axis():
    locks = locked(1)
    locks["before"], locks["before_error"], locks["tracker"]["error"] = 1, 0.09, 0.03
    # This is the mean variance of a straight line between two noisy pilots.
    along = np.linspace(0, 1, 10_001)
    expected = 2**2 * (np.mean(0.03 * along**2 + 0.09 * (1 - along) ** 2) + 0.5 / 50)
    assert aligned([1], [2], False, locks, 0.5)[2][0] == pytest.approx(expected, rel=1e-3)
    assert aligned([1], [2], True, locks, 0.5)[2][0] == pytest.approx(expected / 2, rel=1e-3)
