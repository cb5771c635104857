"""The nodes' scales, against a receiver that clips when the pilots add up to more than 1."""

import numpy as np

from fc.sums.backoff import Backoff

LEAD = 5  # frames from a command to the air


def play(backoff, pilots, frames, first=0):
    """The frames that clipped, for pilots that arrive at these amplitudes with scales of 1."""
    queued, clipped = [backoff.scales] * LEAD, []
    for frame in range(first, first + frames):
        arriving = queued.pop(0) * pilots
        if arriving.sum() > 1:
            clipped.append(frame)
            backoff.clipped(frame, frame + LEAD, arriving, in_data=False)
        else:
            backoff.clean(frame + LEAD, arriving.sum())
        queued.append(backoff.scales)
    return clipped


def test_the_strong_nodes_are_turned_down_just_enough_and_later_up_again():
    backoff, pilots = Backoff(3), np.array([1.2, 0.5, 0.1])
    assert max(play(backoff, pilots, 1000)) < 40
    assert 0.75 < backoff.scales @ pilots <= 1 and backoff.scales[2] == 1
    assert not play(backoff, pilots / 4, 1000, first=1000)
    assert backoff.scales.tolist() == [1, 1, 1] and not backoff.is_active


def test_clipped_data_turns_all_nodes_down_but_never_off():
    backoff = Backoff(2)
    for frame in range(100):
        backoff.clipped(frame, frame, np.array([1, 0.01]), in_data=True)
    assert backoff.scales[0] == backoff.scales[1] and 0.05 <= backoff.scales[0] < 0.07
