"""Channels for a fusion center with several antennas."""

import numpy as np

from fc.allocation import Network
from testbed.arrays import Complex
from testbed.seeds import complex_normal


def paper_networks(
    rng: np.random.Generator, antennas: int, nodes: int, *draws: int
) -> tuple[Network, Complex]:
    """A network of the paper's set-up, and its Rayleigh channels [*draws, antennas, nodes]."""
    distances = rng.uniform(2, 8, (*draws, 1, nodes))
    channels = complex_normal(rng, *draws, antennas, nodes) / distances
    return Network(channels[..., 0, :], rng.uniform(0, 0.5, (*draws, nodes)), 0.5), channels


def crossed_channels(rows: int, weaker: float = 16.0) -> Complex:
    """A still trace [rows, 2, 2], in which each node is `weaker` dB down at a different antenna."""
    weak = 10 ** (-weaker / 20)
    return np.tile(0.25 * np.array([[1, weak * 1j], [weak * np.exp(2j), -1]]), (rows, 1, 1))
