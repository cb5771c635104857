"""The joining burst: a tone that shows a node's frequency, then a code that shows who and when.

Bursts arrive below the carrier and frames above it, so joining does not disturb locked nodes.
The phase is continuous (the code is MSK), which keeps the burst's skirts out of the frames.
"""

from functools import lru_cache

import numpy as np

from testbed.arrays import Complex
from testbed.frame import hashed_uniform

TONE = 2048  # samples
CODE = 2048
LENGTH = TONE + CODE
MIDDLE = TONE + CODE // 2  # the code's middle, to which a burst's timing refers
CHIP = 16
TOKENS = 64  # codes that each node goes through, so an old burst is not taken for a new one
BAND = (-0.47, -0.03)  # cycles a sample, where the fusion center looks
FIRST_FREQUENCY = -0.25  # for a node that does not know its offset yet
LANES = (-0.31, -0.24, -0.17, -0.10)  # cycles a sample; nodes that know their offset use these
DITHER = 0.015  # so that the tones of nodes on a shared clock do not fall together
_EDGE = 32  # samples of rise and of fall


@lru_cache(maxsize=256)
def waveform(node: int, token: int) -> Complex:
    """Give a node's burst [LENGTH] for a token, at zero frequency and unit magnitude."""
    chips = CODE // CHIP
    draws = hashed_uniform((1 << 40) + (node * TOKENS + token % TOKENS) * chips + np.arange(chips))
    steps = np.repeat(np.where(draws < 0.5, -1.0, 1.0), CHIP) * (np.pi / 2 / CHIP)
    burst = np.exp(1j * np.concatenate([np.zeros(TONE), np.cumsum(steps)]))
    rise = np.sin(np.pi / 2 * (np.arange(_EDGE) + 0.5) / _EDGE) ** 2
    burst[:_EDGE] *= rise
    burst[-_EDGE:] *= rise[::-1]
    return burst.astype(np.complex64)
