import itertools
import math
from typing import get_args

import pytest

from hil.sim.faults import schedule_faults
from testbed.experiment import load
from testbed.experiment.schema import FaultKind
from testbed.frame import Layout
from tests.helpers import faults


def drawn(*each, most=3000):
    experiment = load(None, [faults(*each)])
    return list(itertools.islice(schedule_faults(experiment, Layout(experiment.air, 4)), most))


def test_scheduled_faults_come_in_order_as_written():
    dies, slip = drawn(
        "kind: underflow, at: 2, node: c, frames: 1", "kind: node-dies, at: 1, node: a"
    )
    assert (dies.radio, dies.start, dies.duration) == (1, 1, math.inf)
    assert (slip.radio, slip.start, slip.size) == (3, 2, 4096)


def test_random_faults_have_their_rate_and_every_kind():
    every = drawn("kind: any, every: 0.5")
    assert every[-1].start / len(every) == pytest.approx(0.5, rel=0.06)
    assert {fault.kind for fault in every} == set(get_args(FaultKind)) - {"any"}
    assert len(drawn("kind: fade, every: 1, count: 7")) == 7
