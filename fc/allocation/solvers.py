"""The paper's four problems, and equal power. Gains are shaped like the channel.

`limits` are powers, one for all sensors or one each. 0 leaves a sensor out; inf is no limit.
The equations are in `kernels.coherent`.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.checks import number
from fc.allocation.network import Network
from fc.allocation.problem import Least, for_limits, for_target, for_total, power_limits
from testbed.arrays import Complex


def min_mse_sum_power(net: Network, total_power: float, limits: ArrayLike | None = None) -> Complex:
    """Least MSE for a total power (eq:opt1). Under limits, part of it may be better unspent."""
    return for_total("coherent", net, total_power, limits)


def min_mse_sensor_power(net: Network, limits: ArrayLike) -> Complex:
    """Least MSE with a limit on each sensor's power (eq:opt4)."""
    return for_limits("coherent", net, limits)


def min_sum_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Least total power for a target MSE (eq:minsp). Raises InfeasibleTarget."""
    return for_target("coherent", net, prior_mse, target_mse, limits, "total", or_raise=True)[0]


def min_peak_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Least power of the loudest sensor for a target MSE (eq:minmax). Raises InfeasibleTarget."""
    return for_target("coherent", net, prior_mse, target_mse, limits, "peak", or_raise=True)[0]


def reach_target(
    net: Network,
    prior_mse: float,
    target_mse: float,
    limits: ArrayLike | None,
    least: Least = "total",
) -> tuple[Complex, Any]:
    """The gains of least total or peak power for a target, and whether they reach it.

    Out of reach, they give the least MSE that the limits allow; where that would take infinite
    power, they are zero. The flag is a bool, or [draws].
    """
    return for_target("coherent", net, prior_mse, target_mse, limits, least)


def equal_power(
    net: Network, total_power: float, limits: ArrayLike | None = None, aligned: bool = False
) -> Complex:
    """Each of N sensors spends min(total_power / N, its limit): the paper's a_e.

    The paper leaves the phases as they fall; `aligned` turns them to add up.
    """
    share = number("total_power", total_power, zero=True) / net.channel.shape[-1]
    size = np.sqrt(np.minimum(share, power_limits(net, limits)) / net.observed_variance)
    return size * (np.exp(-1j * np.angle(net.channel)) if aligned else np.ones_like(net.channel))
