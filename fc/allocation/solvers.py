"""The paper's four problems, and equal power. Gains are shaped like the channel.

`limits` are powers, one for all sensors or one each. 0 leaves a sensor out; inf is no limit.
The equations are in `batch`.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.checks import number
from fc.allocation.constants import TOLERANCE
from fc.allocation.network import Network
from fc.allocation.problem import Problem, power_limits
from fc.allocation.target import InfeasibleTarget, check_least, required_snr, within_reach
from testbed.arrays import Complex
from testbed.errors import InputError

Least = Literal["total", "peak"]


def min_mse_sum_power(net: Network, total_power: float, limits: ArrayLike | None = None) -> Complex:
    """Least MSE for a total power (eq:opt1). Under limits, part of it may be better unspent."""
    total = number("total_power", total_power, zero=True)
    problem = Problem(net, limits)
    return problem.gains(problem.solve("best_for_total", total) if total else 0.0)


def min_mse_sensor_power(net: Network, limits: ArrayLike) -> Complex:
    """Least MSE with a limit on each sensor's power (eq:opt4)."""
    problem = Problem(net, limits)
    u = problem.solve("best_for_caps")
    if _any(problem.unlimited(u)):
        raise InputError("limits must be finite here: the least MSE would take infinite power")
    return problem.gains(u)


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
    size = np.sqrt(np.minimum(share, power_limits(net, limits)) / net.observed_variance)
    return size * (np.exp(-1j * np.angle(net.channel)) if aligned else np.ones_like(net.channel))


def _reach_or_raise(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None, least: Least
) -> Complex:
    gains, reached, best_snr = _reach(net, prior_mse, target_mse, limits, least)
    if _any(reached ^ True):
        raise InfeasibleTarget(target_mse, 1 / (1 / prior_mse + np.min(best_snr)))
    return gains


def _reach(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None, least: Least
) -> tuple[Complex, Any, Any]:
    """Gains, whether they reach the target, and the greatest SNR within the limits."""
    check_least(least)
    beta = required_snr(prior_mse, target_mse)
    problem = Problem(net, limits)
    u = problem.solve("best_for_caps")
    best, unlimited = problem.snr(u), problem.unlimited(u)
    reached = within_reach(best, unlimited, beta, target_mse) | (beta == 0)
    spare = reached & (best > beta * (1 + TOLERANCE)) & (beta > 0)  # less power would do
    keep = (beta > 0) & (unlimited ^ True)
    if net.channel.ndim == 1:
        u = problem.solve("least_" + least, beta) if spare else u if keep else 0.0
    else:
        u *= keep[:, None]
        u[spare] = problem.solve("least_" + least, beta, rows=spare)
    return problem.gains(u), reached, best


def _any(flags: Any) -> bool:
    return flags if isinstance(flags, bool) else bool(flags.any())
