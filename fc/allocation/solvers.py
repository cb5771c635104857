"""The paper's four problems, and equal power. Gains are shaped like the channel.

At every optimum h g is real and positive, which leaves the amplitudes u = sqrt(power) to find:

    SNR = (sum c u)^2 / (sum r u^2 + w),   c = |h| / sqrt(D),   r = c^2 s + e,   u <= cap

`limits` are powers, one for all sensors or one each. 0 leaves a sensor out; inf is no limit.
"""

from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation import batch
from fc.allocation.checks import number, per_sensor
from fc.allocation.constants import NOISELESS, UNLIMITED
from fc.allocation.network import Network, power, snr
from fc.allocation.target import InfeasibleTarget, check_least, required_snr, within_reach
from testbed.arrays import Complex, Real
from testbed.errors import InputError

Least = Literal["total", "peak"]


def min_mse_sum_power(net: Network, total_power: float, limits: ArrayLike | None = None) -> Complex:
    """Least MSE for a total power (eq:opt1). Under limits, part of it may be better unspent."""
    total = number("total_power", total_power, zero=True)
    if total == 0:
        _limits(net, limits)
        return np.zeros_like(net.channel)
    return _solve(net, limits, "best_for_total", total)


def min_mse_sensor_power(net: Network, limits: ArrayLike) -> Complex:
    """Least MSE with a limit on each sensor's power (eq:opt4)."""
    gains = _solve(net, limits, "best_for_caps")
    if np.any(_unlimited(net, gains)):
        raise InputError("limits must be finite here: the least MSE would take infinite power")
    return gains


def min_sum_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Least total power for a target MSE (eq:minsp). Raises InfeasibleTarget."""
    return _reach_or_raise(net, prior_mse, target_mse, limits, "total")


def min_peak_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Least power of the loudest sensor for a target MSE (eq:minmax). Raises InfeasibleTarget."""
    return _reach_or_raise(net, prior_mse, target_mse, limits, "peak")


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
    gains, reached, _ = _reach(net, prior_mse, target_mse, limits, least)
    return gains, reached


def equal_power(
    net: Network, total_power: float, limits: ArrayLike | None = None, aligned: bool = False
) -> Complex:
    """Each of N sensors spends min(total_power / N, its limit): the paper's a_e.

    The paper leaves the phases as they fall; `aligned` turns them to add up.
    """
    share = number("total_power", total_power, zero=True) / net.channel.shape[-1]
    size = np.sqrt(np.minimum(share, _limits(net, limits)) / net.observed_variance)
    return size * (np.exp(-1j * np.angle(net.channel)) if aligned else np.ones_like(net.channel))


def _reach_or_raise(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None, least: Least
) -> Complex:
    gains, reached, best_snr = _reach(net, prior_mse, target_mse, limits, least)
    if reached is not True and not np.all(reached):
        raise InfeasibleTarget(target_mse, 1 / (1 / prior_mse + np.min(best_snr)))
    return gains


def _reach(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None, least: Least
) -> tuple[Complex, Any, Any]:
    """Gains, whether they reach the target, and the greatest SNR within the limits."""
    check_least(least)
    beta = required_snr(prior_mse, target_mse)
    gains = _solve(net, limits, "best_for_caps")
    best, unlimited = snr(net, gains), _unlimited(net, gains)
    reached = within_reach(best, unlimited, beta, target_mse) | (beta == 0)
    if beta == 0:
        gains = np.zeros_like(gains)
    else:
        gains = _solve(net, limits, "least_" + least, beta)
        gains[unlimited & ~reached] = 0
    return gains, reached if gains.ndim == 2 else bool(reached), best


def _solve(net: Network, limits: ArrayLike | None, problem: str, *goal: float) -> Complex:
    cap = np.sqrt(np.minimum(_limits(net, limits), UNLIMITED))
    root_d, size = np.sqrt(net.observed_variance), np.abs(net.channel)
    c = np.atleast_2d(size / root_d * (cap > 0))
    r = c * c * net.sensor_noise + net.channel_error + NOISELESS
    sensors = batch.Sensors(c, r, cap * (c > 0), net.fc_noise)
    with np.errstate(all="ignore"):
        u = getattr(batch, problem)(sensors, *goal).reshape(size.shape)
    return net.channel.conj() * (u / (root_d * np.where(size > 0, size, 1)))


def _limits(net: Network, limits: ArrayLike | None) -> Real:
    return per_sensor("limits", inf if limits is None else limits, net.channel.shape, finite=False)


def _unlimited(net: Network, gains: Complex) -> Any:
    return power(net, gains).max(axis=-1) > UNLIMITED / 2
