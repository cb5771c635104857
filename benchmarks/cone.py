"""A baseline: least MSE under per-sensor limits, as a second-order cone program compiled once."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fc.allocation import Network
from testbed.arrays import Complex
from testbed.errors import RunError


class ConeSolver:
    """`ConeSolver(sensors)(net, limits)` gives the gains of `min_mse_sensor_power(net, limits)`.

    With x = t sqrt(power / limit), the problem is to maximise signal . x under
    |(noise x, t)| <= 1 and 0 <= x <= t. Limits must be finite. The first call compiles.
    """

    def __init__(self, sensors: int) -> None:
        self._signal = cp.Parameter(sensors, nonneg=True)
        self._noise = cp.Parameter(sensors, nonneg=True)
        self._x, self._t = cp.Variable(sensors, nonneg=True), cp.Variable(1)
        arrives = cp.hstack([cp.multiply(self._noise, self._x), self._t])
        self._problem = cp.Problem(
            cp.Maximize(self._signal @ self._x), [cp.norm(arrives) <= 1, self._x <= self._t]
        )

    def __call__(self, net: Network, limits: ArrayLike) -> Complex:
        size = np.abs(net.channel)
        full = np.sqrt(np.asarray(limits) / net.observed_variance)  # |gain| at the limit
        noise = size**2 * net.sensor_noise + net.channel_error * net.observed_variance
        self._signal.value = size * full / np.sqrt(net.fc_noise)
        self._noise.value = full * np.sqrt(noise / net.fc_noise)
        self._problem.solve(solver=cp.CLARABEL)
        if self._x.value is None:
            raise RunError(f"the cone solver failed ({self._problem.status})")
        share = np.clip(self._x.value / self._t.value, 0, 1)
        return share * full * np.exp(-1j * np.angle(net.channel))
