"""The fusion center for sums in one process with its nodes, over a link that the test controls."""

import numpy as np
import pytest

from fc.sums.center import SumCenter
from rigs.agents import closed_loop
from rigs.sums import BENCH
from testbed.experiment import load
from testbed.link.messages import Call, Values

VECTORS = np.random.default_rng(0).normal(size=(4, 3000)).astype(np.float32)


class Loop:
    """An open bench. A message for which `is_lost(node, message)` is true never arrives."""

    def __init__(self):
        experiment = load(BENCH, ["air.send=vectors", "fc.lock_timeout=2"])
        self.center, self.is_lost = SumCenter(experiment, lambda event: None), lambda *_: False
        self._turns = closed_loop(experiment, hub=self.center, lose=lambda *x: self.is_lost(*x))
        while not self.center.is_free:
            next(self._turns)

    def sum(self, partial=False):
        call = Call(1, VECTORS.shape[1], tuple(VECTORS.std(axis=1).tolist()), 1.0, False)
        self.center.begin(call, partial, lambda i, at, n: VECTORS[i, at : at + n].tobytes())
        return next(turn.result for turn in self._turns if turn.result)


def mse(summed, nodes):
    return np.mean((np.frombuffer(summed.values) - VECTORS[nodes].sum(axis=0)) ** 2)


def test_numbers_that_did_not_reach_a_node_are_sent_again():
    loop, lost = Loop(), []

    def lose_one_frame(node, message):
        if node == 1 and isinstance(message, Values) and not lost:
            lost.append(message)
            return True
        return False

    loop.is_lost = lose_one_frame
    summed = loop.sum()
    assert summed.repeats["slow_link"] == 1 and loop.center.is_free
    assert mse(summed, [0, 1, 2, 3]) == pytest.approx(summed.expected_mse, rel=0.3)
    assert summed.expected_mse < 0.01


def test_a_node_that_hears_nothing_fails_a_whole_sum_and_is_left_out_of_a_partial_one():
    loop = Loop()
    loop.is_lost = lambda node, message: node == 2
    heading, cause, advice = loop.sum().failure.splitlines()
    assert heading.startswith("the sum made no progress in 2 s") and "partial=True" in advice
    assert cause.startswith(f"  node {loop.center.experiment.names[2]}: ")
    summed = loop.sum(partial=True)
    assert summed.call.absent == (2,) and mse(summed, [0, 1, 3]) < 0.01
