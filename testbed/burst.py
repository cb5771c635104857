"""The joining burst: a tone that shows a node's frequency, then a code that shows who and when.

Bursts arrive below the carrier and frames above it, so joining does not disturb locked nodes.
The phase is continuous (the code is MSK), which keeps the burst's skirts out of the frames.
"""

from functools import lru_cache

import numpy as np

from testbed.arrays import Complex
from testbed.frame import hashed_uniform

TONE = 2048  # the length of the burst's tone, in samples
CODE = 2048
LENGTH = TONE + CODE
MIDDLE = TONE + CODE // 2  # the sample in the middle of a burst's code, which marks its time
CHIP = 16
# Each node cycles through this many codes for its joining bursts, so that an old burst is not taken
# for a new one.
TOKENS = 64
BAND = (-0.47, -0.03)  # the band, in cycles a sample, that the fusion center searches for bursts
# The frequency of a node's joining bursts until the node knows its frequency offset, in cycles a
# sample.
FIRST_FREQUENCY = -0.25
# The frequencies for the joining bursts of nodes that know their frequency offset, in cycles a
# sample. Each node uses one of them.
LANES = (-0.31, -0.24, -0.17, -0.10)
# A burst's frequency is moved at random by up to DITHER cycles a sample, so that the tones of nodes
# on a shared clock do not coincide.
DITHER = 0.015
_EDGE = 32  # the number of samples over which a burst rises at its start, and falls at its end


@lru_cache(maxsize=256)
def waveform(node: int, token: int) -> Complex:
    """Give the samples [LENGTH] of a node's joining burst, at zero frequency and unit magnitude.

    `token` is the burst's number, which selects its code.
    """
    chips = CODE // CHIP
    draws = hashed_uniform((1 << 40) + (node * TOKENS + token % TOKENS) * chips + np.arange(chips))
    steps = np.repeat(np.where(draws < 0.5, -1.0, 1.0), CHIP) * (np.pi / 2 / CHIP)
    burst = np.exp(1j * np.concatenate([np.zeros(TONE), np.cumsum(steps)]))
    rise = np.sin(np.pi / 2 * (np.arange(_EDGE) + 0.5) / _EDGE) ** 2
    burst[:_EDGE] *= rise
    burst[-_EDGE:] *= rise[::-1]
    return burst.astype(np.complex64)
