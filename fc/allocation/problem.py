"""From complex gains to real amplitudes and back.

At every optimum h g is real and positive, which leaves the amplitudes u = sqrt(power) to find:

    SNR = (sum c u)^2 / (sum r u^2 + w),   c = |h| / sqrt(D),   r = c^2 s + e,   u <= cap

The channel's error e thus acts as if s were s + e D / |h|^2, with no division by a dead channel.
"""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation import batch, small
from fc.allocation.checks import per_sensor
from fc.allocation.constants import BLOCK, DEAD, NOISELESS, SMALL, UNLIMITED
from fc.allocation.network import Network
from testbed.arrays import Complex, Flags, Real

_NO_CAP = sqrt(UNLIMITED)


def power_limits(net: Network, limits: ArrayLike | None) -> Real:
    return per_sensor("limits", inf if limits is None else limits, net.channel.shape, finite=False)


class Problem:
    """A network and its limits, for `small` if it is one small network and else for `batch`.

    Amplitudes are a list in the first case, and [draws, sensors] in the second.
    """

    def __init__(self, net: Network, limits: ArrayLike | None) -> None:
        limits = power_limits(net, limits)
        size, root_d = np.abs(net.channel), np.sqrt(net.observed_variance)
        used = size * np.sign(limits) > DEAD
        c = size / root_d * used
        r = c * c * net.sensor_noise + net.channel_error + NOISELESS
        cap = np.sqrt(np.minimum(limits, UNLIMITED)) * used
        self._net, self._arrays = net, (c, r, cap)
        self._scale = size * root_d + 1e-300  # a dead channel's amplitude is 0, and so is its gain
        self._small: small.Sensors = []
        if c.ndim == 1 and len(c) <= SMALL:
            self._small = list(zip(c.tolist(), r.tolist(), cap.tolist(), strict=True))

    def solve(self, name: str, *goal: float, rows: Flags | None = None) -> Any:
        """The amplitudes from the solver that has this name in `batch` and in `small`."""
        if self._small:
            try:
                u = getattr(small, name)(self._small, self._net.fc_noise, *goal)
            except ArithmeticError:  # plain floats raise where a wild step gives numpy a NaN
                u = None
            if u is not None:
                return u
        sensors = self._batch()
        if rows is not None:
            sensors = sensors.rows(rows)
        u, size = np.empty_like(sensors.c), max(1, BLOCK // sensors.c.shape[1])
        with np.errstate(all="ignore"):  # silent sensors sort as 0/0, and a wild guess is dropped
            for start in range(0, len(u), size):
                block = slice(start, start + size)
                u[block] = getattr(batch, name)(sensors.rows(block), *goal)
        return u[0].tolist() if self._small else u

    def snr(self, u: Any) -> Any:
        """A float, or [draws]."""
        if self._small:
            return small.snr(self._small, self._net.fc_noise, u)
        return self._per_network(self._batch().snr(u)[:, 0])

    def unlimited(self, u: Any) -> Any:
        """Whether some amplitude stands for infinity. A bool, or [draws]."""
        if self._small:
            return max(u) > _NO_CAP / 2
        return self._per_network(u.max(axis=1) > _NO_CAP / 2)

    def gains(self, u: Any) -> Complex:
        """g = u conj(h) / (|h| sqrt(D)), shaped like the channel."""
        h = self._net.channel
        return (h.conj() * (u / self._scale)).reshape(h.shape)

    def _batch(self) -> batch.Sensors:
        c, r, cap = np.atleast_2d(*self._arrays)
        return batch.Sensors(c, r, cap, self._net.fc_noise)

    def _per_network(self, values: Any) -> Any:
        return values if self._net.channel.ndim == 2 else values.item()
