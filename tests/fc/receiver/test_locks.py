"""Which nodes lose their locks in the first frame that a slip corrupts."""

import numpy as np
import pytest

from fc.receiver.bursts import Fix
from fc.receiver.demodulator import Demodulated
from fc.receiver.locks import Conditions, Locks, Verdict
from testbed.experiment import load
from testbed.frame import Layout

LAYOUT = Layout(load(None).air, 4)
AMPLITUDES = 250 / np.array([2, 4, 6, 8])  # of the built-in bench's pilots, in ADC counts
NOISE = 23.0  # in a slot


def hear(locks, slots, corrupted):
    """The verdicts on a frame whose pilot slots hold `slots` [codes]."""
    codes = LAYOUT.code_book.conj() @ slots / LAYOUT.codes
    unused = LAYOUT.codes * np.mean(abs(codes[4:]) ** 2)
    frame = Demodulated(slots, codes[:4], np.zeros(4), unused, NOISE, NOISE, NOISE)
    locks.advance()
    locks.table["sent"]["start"] += LAYOUT.length
    total = np.sum(abs(codes[:4]) ** 2)
    return dict(
        locks.measure(frame, Conditions(NOISE, max(NOISE, unused), total, corrupted, False))
    )


@pytest.fixture
def locks():
    locks = Locks(LAYOUT, [150] * 4, 100.0, 1.0)
    for node in range(4):
        locks.found(Fix(node, 0, 0.0, 0.0, 1.0, 0.25, 1e-6))
    locks.table["sent"]["known"], locks.table["sent"]["ratio"] = True, 1.0
    for _ in range(40):
        hear(locks, AMPLITUDES @ LAYOUT.code_book[:4], corrupted=False)
    assert locks.locked.all()
    return locks


def test_a_strong_nodes_slip_is_not_blamed_on_the_other_nodes(locks):
    """Its pilots land on all the codes, and by chance the spare codes may show little of them.

    If only the spare codes are consulted, 8 of 100 such frames cost another node its lock.
    """
    rng, settled, blamed = np.random.default_rng(0), locks.table.copy(), []
    for _ in range(1000):
        locks.table[:] = settled
        stray = AMPLITUDES[0] * np.exp(2j * np.pi * rng.random(LAYOUT.codes))
        verdicts = hear(locks, stray + AMPLITUDES[1:] @ LAYOUT.code_book[1:4], corrupted=True)
        blamed += [node for node, verdict in verdicts.items() if verdict > Verdict.JUMPED]
    assert blamed.count(0) > 250  # The rest are left to later frames.
    assert len(blamed) - blamed.count(0) <= 3


def test_a_weak_node_that_vanishes_from_a_corrupted_frame_is_dropped_at_once(locks):
    slots = AMPLITUDES[:3] @ LAYOUT.code_book[:3] + 4 * LAYOUT.code_book[4]
    assert hear(locks, slots, corrupted=True) == {3: Verdict.VANISHED}
