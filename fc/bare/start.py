"""Finds the first frame of a bare recording that carries data, and whether it is step 0's."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from fc.bare.frames import Heard
from testbed.frame import Layout

_CLEAR = 12.0  # the precoded pilots' power over the noise: never by chance
_EMPTY = 2.5
_SURE = 3  # frames on either side of the start


class Start(NamedTuple):
    frame: int
    is_step_0: bool


def data_level(heard: Heard, layout: Layout) -> float:
    """The mean power of the precoded pilots, over the noise."""
    precoded = heard.frame.slots[np.unique(layout.offsets)[:, None] + layout.precoded]
    return float(np.vdot(precoded, precoded).real) / precoded.size / heard.noise


def find_start(frames: Iterator[Heard], layout: Layout) -> Start | None:
    """Before step 0 the nodes send pilots alone; when they rejoin later, data comes at once."""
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
