"""The paper's four problems, and equal power. Gains are shaped like the channel.

`limits` are powers: one number for all sensors, or one for each. A limit of 0 leaves a sensor out,
and inf means no limit. The equations are in `kernels.coherent`.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.network import Network, number
from fc.allocation.problem import Least, for_limits, for_target, for_total, power_limits
from testbed.arrays import Complex


def min_mse_sum_power(net: Network, total_power: float, limits: ArrayLike | None = None) -> Complex:
    """Give the gains of least MSE for a total power, which solve the paper's problem (2).

    Under per-sensor limits the best gains may leave part of the total unspent.
    """
    return for_total("coherent", net, total_power, limits)


def min_mse_sensor_power(net: Network, limits: ArrayLike) -> Complex:
    """Give the gains of least MSE under each sensor's power limit: the paper's problem (10)."""
    return for_limits("coherent", net, limits)


def min_sum_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Give the gains that reach a target MSE with the least total power, which solve the paper's
    problem (24).

    Raises InfeasibleTarget if the target is out of reach.
    """
    return for_target("coherent", net, prior_mse, target_mse, limits, "total", or_raise=True)[0]


def min_peak_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Give the gains that reach a target MSE with the least power at the loudest sensor, which
    solve the paper's problem (34).

    Raises InfeasibleTarget if the target is out of reach.
    """
    return for_target("coherent", net, prior_mse, target_mse, limits, "peak", or_raise=True)[0]


def reach_target(
    net: Network,
    prior_mse: float,
    target_mse: float,
    limits: ArrayLike | None,
    least: Least = "total",
) -> tuple[Complex, Any]:
    """Give the gains of least total or peak power for a target MSE, and whether they reach it.

    If the target is out of reach, the gains give the least MSE that the limits allow. If that MSE
    would take infinite power, the gains are zero. The flag is a bool, or [draws] for a batch.
    """
    return for_target("coherent", net, prior_mse, target_mse, limits, least)


def equal_power(
    net: Network, total_power: float, limits: ArrayLike | None = None, aligned: bool = False
) -> Complex:
    """Give the gains with which each of N sensors spends min(total_power / N, its limit): the
    paper's a_e.

    The paper does not correct the channels' phases. With `aligned`, each gain cancels its
    channel's phase, so that the signals add.
    """
    share = number("total_power", total_power, zero=True) / net.channel.shape[-1]
    magnitude = np.sqrt(np.minimum(share, power_limits(net, limits)) / net.observed_variance)
    return magnitude * (
        np.exp(-1j * np.angle(net.channel)) if aligned else np.ones_like(net.channel)
    )
