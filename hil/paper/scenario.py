"""The paper's simulation set-up."""

import numpy as np

from fc.allocation import Network
from testbed.arrays import Complex

PRIOR_MSE = 0.5
FC_NOISE = 0.5
DISTANCES = (2.0, 8.0)  # the range of the sensors' distances; the path-loss exponent is 1
SENSOR_NOISES = (0.0, 0.5)


def rayleigh(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """Draw complex Gaussian fading coefficients of unit mean power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def draw_networks(
    rng: np.random.Generator, shape: tuple[int, ...], noises: tuple[float, float] = SENSOR_NOISES
) -> Network:
    """Draw random networks with the fading channels of the paper's equation (30). `shape` is
    [sensors] or [draws, sensors].

    Each network also has its own random distances and sensor noises.
    """
    channel = rayleigh(rng, shape) / rng.uniform(*DISTANCES, shape)
    return Network(channel, rng.uniform(*noises, shape), FC_NOISE)


def draw_layout(rng: np.random.Generator, sensors: int) -> Network:
    """Draw one network's distances and sensor noises, without fading.

    Each channel is set to its rms, 1 / distance.
    """
    channel = 1 / rng.uniform(*DISTANCES, sensors)
    return Network(channel, rng.uniform(*SENSOR_NOISES, sensors), FC_NOISE)
