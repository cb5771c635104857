"""Generated channels: path loss, and Rayleigh or Rician fading with Clarke's Doppler spectrum."""

import math
from typing import Protocol

import numpy as np

from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.seeds import antenna_stream, complex_normal

_RAYS = 48
_KNOTS_AHEAD = 64
# The channel is computed this many times in a cycle of the largest Doppler shift, and is
# interpolated linearly in between.
_KNOTS_PER_CYCLE = 64


class ChannelSource(Protocol):
    """The interface of anything that gives channels over time, whether generated or recorded."""

    frozen: bool  # whether the channels are constant

    def at(self, times: Real) -> Complex:
        """The channels in the paper's units, at rising `times` in seconds.

        They are [times, nodes], or [times, antennas, nodes] with several antennas.
        """


class Fading:
    """Generates each channel as a direct path plus rays that arrive from all around.

    The antennas are taken to be far enough apart that their channels are independent.
    """

    def __init__(self, experiment: Experiment) -> None:
        sim = experiment.simulator
        direct = {"none": 1.0, "rayleigh": 0.0, "rician": 1 / (1 + 10 ** (-sim.rician_k / 10))}
        share = direct[sim.fading]
        self.frozen = share == 1 or sim.doppler == 0
        self._doppler = sim.doppler
        self._shape = experiment.channel_shape
        paths = list(np.ndindex(experiment.fc.antennas, len(experiment.nodes)))
        self._direct = np.empty(len(paths), complex)
        self._rays = np.empty((len(paths), _RAYS), complex)
        self._shifts = np.empty((len(paths), _RAYS))  # each ray's Doppler shift in Hz
        for i, (antenna, node) in enumerate(paths):
            rng = antenna_stream(experiment.seed, antenna, "fading", node)
            loss = experiment.nodes[node].distance ** -sim.path_loss_exponent
            self._direct[i] = loss * np.sqrt(share) * np.exp(2j * np.pi * rng.random())
            # All rays have the same magnitude, so that every run's mean power equals the path loss.
            phases = np.exp(1j * np.angle(complex_normal(rng, _RAYS)))
            self._rays[i] = loss * np.sqrt((1 - share) / _RAYS) * phases
            angles = np.pi * (np.arange(_RAYS) + rng.random(_RAYS)) / _RAYS
            self._shifts[i] = sim.doppler * np.cos(angles)
        self._still = self._exact(np.zeros(1))
        self._first, self._knots = 0, self._still

    def at(self, times: Real) -> Complex:
        return self._interpolated(times).reshape(len(times), *self._shape)

    def _interpolated(self, times: Real) -> Complex:
        """Give the channels [times, paths] by linear interpolation between cached exact values.

        A path is one node at one antenna.
        """
        if self.frozen:
            return self._still.repeat(len(times), axis=0)
        per_second = self._doppler * _KNOTS_PER_CYCLE
        position = times * per_second
        first, end = math.floor(position[0]), math.floor(position[-1]) + 2
        if end - first > len(times):
            return self._exact(times)
        if not self._first <= first < end <= self._first + len(self._knots):
            self._first = first
            self._knots = self._exact(np.arange(first, end + _KNOTS_AHEAD) / per_second)
        share, row = np.modf(position - self._first)
        below, above = (self._knots[row.astype(int) + i] for i in (0, 1))
        return below + share[:, None] * (above - below)

    def _exact(self, times: Real) -> Complex:
        """Compute the channels at `times` exactly, as the sum of their rays.

        The result is [times, paths], where a path is one node at one antenna.
        """
        channels = np.empty((len(times), len(self._direct)), complex)
        for i, (shifts, rays) in enumerate(zip(self._shifts, self._rays, strict=True)):
            turns = np.outer(times, shifts)
            angles = ((turns - np.floor(turns)) * (2 * np.pi)).astype(np.float32)
            channels[:, i] = np.cos(angles) @ rays + 1j * (np.sin(angles) @ rays)
        return channels + self._direct
