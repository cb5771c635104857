import numpy as np
import pytest

from fc.allocation import Network


@pytest.fixture(scope="session")
def draw():
    """draw(seed, shape) gives a network and limits, with noiseless, dead and left-out sensors.

    Channels are like the paper's, or `wild`: of any size from 1e-6 to 1e3.
    """

    def draw(seed, shape, wild=False):
        rng = np.random.default_rng(seed)

        def mostly(values):
            return values * (rng.random(shape) > 0.1)

        size = 10 ** rng.uniform(-6, 3, shape) if wild else rng.uniform(0.05, 0.6, shape)
        channel = mostly(size * np.exp(2j * np.pi * rng.random(shape)))
        error = size**2 * rng.uniform(0, 0.2, shape) * (seed % 2)
        noise = mostly(rng.uniform(0.01, 0.5, shape))
        limits = mostly(10 ** rng.uniform(*((-3, 4) if wild else (0.5, 2.3)), shape))
        return Network(channel, noise, rng.uniform(0.2, 1), rng.uniform(0.5, 2), error), limits

    return draw
