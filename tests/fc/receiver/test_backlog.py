import numpy as np

from fc.receiver.backlog import Backlog
from testbed.experiment import load
from testbed.frame import Layout

LAYOUT, SENDING = Layout(load(None).air, 2), np.ones(2, bool)


def passed(lateness, frames, dies_at=None):
    """When each frame is passed on, if node 1's report comes so many frames after it."""
    backlog, times = Backlog(LAYOUT), []
    for now in range(frames):
        backlog.note(0, now + 3)
        if now >= lateness and (dies_at is None or now < dies_at):
            backlog.note(1, now - lateness)
        for frame in backlog.pass_on(now, SENDING):
            assert frame == len(times)
            times.append(now)
    return np.array(times) - np.arange(len(times))


def test_on_a_fast_link_no_frame_waits_even_for_a_node_that_has_died():
    assert not passed(-3, 100, dies_at=50).any()


def test_a_frame_waits_exactly_until_its_report_has_come():
    assert set(passed(7, 100)[20:]) == {7}


def test_no_frame_waits_so_long_that_the_commands_would_be_stale():
    assert passed(500, 900).max() * LAYOUT.duration <= 0.15
