"""Draws of `benchmarks.search` for sums, each against the sum by wire."""

import pytest

from rigs.sum_draws import try_draw


@pytest.mark.parametrize("seed", [13, 35], ids=["clipping", "one number on poor clocks"])
def test_a_draw_states_its_error_truly(seed):
    outcome = try_draw(seed)
    assert outcome.verdict in ("adds", "says why") and "error / stated" in outcome.detail, outcome
