"""Made-up sensor readings of a known model."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

SCALE = 3


def made_up(
    seed: int, alpha: float, noises: Sequence[float], steps: int, missing: float = 0.0
) -> np.ndarray:
    """[steps, sensors] of mean 20 and scale 3, where sensor i has a bias of i."""
    rng = np.random.default_rng(seed)
    drive = np.r_[rng.normal(), rng.normal(size=steps - 1) * np.sqrt(1 - alpha**2)]
    noise = rng.normal(size=(steps, len(noises))) * np.sqrt(noises)
    readings = 20 + SCALE * (lfilter([1], [1, -alpha], drive)[:, None] + noise)
    readings[rng.random(readings.shape) < missing] = np.nan
    return readings + np.arange(len(noises))
