"""Finds the first frame of a bare recording that carries data, and whether it is step 0's."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from fc.bare.frames import Heard
from testbed.frame import Layout

_CLEAR = 12.0  # Noise alone never gives the precoded pilots this SNR.
_EMPTY = 2.5  # Below this SNR, a frame is taken to have no precoded pilots.
_SURE = 3  # So many frames on either side of the start must agree with it.


class Start(NamedTuple):
    frame: int
    is_step_0: bool


def data_level(heard: Heard, layout: Layout) -> float:
    """The mean power of the precoded pilots, over the noise."""
    precoded = heard.frame.slots[np.unique(layout.first_slots)[:, None] + layout.precoded]
    return float(np.vdot(precoded, precoded).real) / precoded.size / heard.noise


def find_start(frames: Iterator[Heard], layout: Layout) -> Start | None:
    """Step 0 is known by the frames before it, which have pilots and no data.

    Nodes that rejoin later in a run send data at once, so that cannot be mistaken for it.
    """
    before: deque[tuple[int, float]] = deque(maxlen=_SURE)
    for heard in frames:
        level = data_level(heard, layout)
        if level < _CLEAR:
            before.append((heard.number, level))
            continue
        unbroken = len(before) == _SURE and before[0][0] == heard.number - _SURE
        # A weak signal that flickers around the threshold must not pass for a start.
        empty = unbroken and sum(x for _, x in before) < _EMPTY * _SURE
        stays = all(data_level(later, layout) > _CLEAR for later in islice(frames, _SURE))
        return Start(heard.number, empty and stays)
    return None
