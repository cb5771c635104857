"""A sum's stated errors, against the errors of vectors that are added up here."""

from collections import Counter

import numpy as np
import pytest

from fc.sums.tally import Errors, Tally, intended
from testbed.link.messages import Call

NO_CARRIERS = np.zeros(0, int)


def noisy(power):
    return Errors(power, 0.0, (0.0, 0.0))


def outcome(tally):
    return tally.outcome(0.0, 0.0, Counter(), slots=1)


@pytest.mark.parametrize("correlation", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_stated_error_of_unequal_weights_is_the_real_one(seed, correlation):
    rng, count, noise = np.random.default_rng(seed), 100_000, 0.01
    sizes, weights = rng.uniform(0.5, 2, 4), rng.uniform(0.3, 0.9, 4)
    common, own = rng.normal(size=count), rng.normal(size=(4, count))
    vectors = sizes[:, None] * (correlation**0.5 * common + (1 - correlation) ** 0.5 * own)
    numbers = weights @ vectors + noise**0.5 * rng.normal(size=count)
    meant = intended((weights * sizes)[:, None] + 0j, np.ones(1), sizes, is_real=True)

    tally = Tally(Call(1, count, tuple(sizes), 1.0, False), limit=None)
    assert tally.add(0, numbers, Errors(noise, 0.0, meant.bias), meant, NO_CARRIERS)
    summed = outcome(tally)
    errors = numbers - vectors.sum(axis=0)
    assert summed.expected_mse == pytest.approx(np.mean(errors**2), rel=0.03)
    assert summed.bias == pytest.approx(summed.expected_mse - noise)
    assert summed.weights == pytest.approx(weights)


def test_frames_count_by_their_numbers_and_a_repeat_changes_nothing():
    tally = Tally(Call(1, 4, (1.0,), 1.0, False, is_rotated=False), limit=None)
    tally.add(1, np.array([2.0, 3.0, 4.0]), noisy(0.1), None, np.array([5, 6, 7]))
    tally.add(0, np.array([1.0, 99.0]), noisy(0.5), None, np.array([4, 0]))
    summed = outcome(tally)
    assert tally.received == 4 and np.frombuffer(summed.values).tolist() == [1, 2, 3, 4]
    assert np.frombuffer(summed.subcarriers, "<i2").tolist() == [4, 5, 6, 7]
    assert summed.noise == pytest.approx((3 * 0.1 + 0.5) / 4)


def test_a_frame_over_the_limit_is_refused_and_the_best_one_explains_why():
    tally, ones = Tally(Call(1, 10, (1.0,), 1.0, False), limit=-25.0), np.ones(10)
    assert not tally.add(0, ones, noisy(0.1), None, NO_CARRIERS)
    assert not tally.add(0, ones, Errors(0.001, 0.009, (0.0, 0.0)), None, NO_CARRIERS)
    (why,) = tally.why_refused()
    assert "The best had -20.0 dB, mostly through errors of the nodes' channels" in why
    assert tally.received == 0
    assert tally.add(0, ones, noisy(0.003), None, NO_CARRIERS) and not tally.why_refused()
