import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.model import GaussMarkov, Recorded, coherence


def test_the_process_is_gauss_markov():
    alpha = 0.6 + 0.7j
    theta = GaussMarkov(alpha, 3.0, 1).take(0, 200_000)
    drive = theta[1:] - alpha * theta[:-1]
    assert theta.var() == pytest.approx(3, rel=0.03)
    assert drive.var() == pytest.approx(3 * (1 - abs(alpha) ** 2), rel=0.01)
    assert abs(np.mean(drive[1:] * drive[:-1].conj())) < 0.005
    assert abs(drive[4095::4096]).max() < 2  # no seam between chunks


def test_it_is_stationary_from_step_0():
    firsts = [GaussMarkov(0.999, 2.0, seed).take(0, 1)[0] for seed in range(400)]
    assert np.var(firsts) == pytest.approx(2, rel=0.15)


@settings(max_examples=25)
@given(st.sampled_from([0, 0.95, 0.9999]), st.lists(st.integers(0, 30_000), min_size=1, max_size=4))
def test_a_node_that_joins_late_finds_the_same_values(alpha, firsts):
    whole, late = GaussMarkov(alpha, 1.0, 3).take(0, 35_000), GaussMarkov(alpha, 1.0, 3)
    for first in firsts:
        assert np.allclose(late.take(first, 5000), whole[first : first + 5000], rtol=0, atol=1e-12)


def test_a_recorded_series_is_unknown_past_its_end():
    np.testing.assert_equal(Recorded(np.array([1, 2, 3j])).take(2, 3), [3j, np.nan, np.nan])


def test_coherence():
    figures = coherence(np.array([[2, 5], [1, -1], [1, 1j], [0, 0]]))
    assert figures == pytest.approx([1, 0, 0.5, np.nan], nan_ok=True)
