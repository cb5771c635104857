import numpy as np
import pytest
from scipy.signal import lfilter


@pytest.fixture
def made_up():
    """Readings of mean 20 and scale 3, where sensor i has a bias of i."""

    def make(seed, alpha, noises, steps, missing=0.0):
        rng = np.random.default_rng(seed)
        drive = np.r_[rng.normal(), rng.normal(size=steps - 1) * np.sqrt(1 - alpha**2)]
        noise = rng.normal(size=(steps, len(noises))) * np.sqrt(noises)
        readings = 20 + 3 * (lfilter([1], [1, -alpha], drive)[:, None] + noise)
        readings[rng.random(readings.shape) < missing] = np.nan
        return readings + np.arange(len(noises))

    return make
