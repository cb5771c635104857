"""Orthogonal access: each sensor has a slot of its own, so the SNRs add and no phase need agree.

The functions have the same arguments and results as those of `fc.allocation`, so a caller can swap
the two modules. `fc_noise` is the noise in one slot. The equations are in `kernels.orthogonal`.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.network import Network, checked_gains, mse_after, passed_on_noise, power
from fc.allocation.problem import Least, for_limits, for_target, for_total
from fc.allocation.solvers import equal_power
from testbed.arrays import Complex

__all__ = [
    "equal_power",
    "filtered_mse",
    "min_mse_sensor_power",
    "min_mse_sum_power",
    "min_peak_power",
    "min_sum_power",
    "power",
    "reach_target",
    "snr",
]


def snr(net: Network, gains: ArrayLike) -> Any:
    """Give the SNR of `gains` when the sensors' slots are combined with the best weights, as a
    float or [draws].

        SNR = sum |h g|^2 / (|g|^2 (|h|^2 s + e D) + w)
    """
    squared = np.abs(checked_gains(net, gains)) ** 2
    noise = squared * passed_on_noise(net) + net.fc_noise
    return (np.abs(net.channel) ** 2 * squared / noise).sum(axis=-1)


def filtered_mse(net: Network, gains: ArrayLike, prior_mse: float) -> Any:
    """Give the filter's MSE after a step with these gains, 1 / (1 / P(n|n-1) + SNR), as a float or
    [draws]."""
    return mse_after(prior_mse, snr(net, gains))


def min_mse_sum_power(net: Network, total_power: float, limits: ArrayLike | None = None) -> Complex:
    """Give the gains of least MSE for a total power, by water-filling.

    A weak sensor may get no power.
    """
    return for_total("orthogonal", net, total_power, limits)


def min_mse_sensor_power(net: Network, limits: ArrayLike) -> Complex:
    """Give the gains of least MSE under a limit on each sensor's power.

    With orthogonal access, every sensor whose channel is not zero spends its whole limit.
    """
    return for_limits("orthogonal", net, limits)


def min_sum_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Give the gains that reach a target MSE with the least total power.

    Raises InfeasibleTarget if the target is out of reach.
    """
    return for_target("orthogonal", net, prior_mse, target_mse, limits, "total", or_raise=True)[0]


def min_peak_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Give the gains that reach a target MSE with the least power at the loudest sensor.

    Raises InfeasibleTarget if the target is out of reach.
    """
    return for_target("orthogonal", net, prior_mse, target_mse, limits, "peak", or_raise=True)[0]


def reach_target(
    net: Network,
    prior_mse: float,
    target_mse: float,
    limits: ArrayLike | None,
    least: Least = "total",
) -> tuple[Complex, Any]:
    """Give the gains of least total or peak power for a target MSE with orthogonal access, and
    whether they reach it. See `fc.allocation.reach_target`."""
    return for_target("orthogonal", net, prior_mse, target_mse, limits, least)
