"""Code that the four allocation problems share under either access scheme.

It checks their targets and limits, and calls the compiled solvers.
"""

from functools import cache
from importlib import import_module
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.kernels import FOR_CAPS, FOR_TOTAL, LEAST_PEAK, LEAST_TOTAL
from fc.allocation.network import Network, number, per_sensor
from testbed.arrays import Complex, Real
from testbed.errors import InputError, TestbedError


class InfeasibleTarget(TestbedError):
    """Raised when no gains within the power limits reach the target MSE. `best_mse` is the least
    MSE that the limits allow.

    Without limits, `best_mse` is the bound of equation (7), which only infinite power attains. For
    a batch, it is the least MSE of the worst network.
    """

    def __init__(self, target_mse: float, best_mse: float) -> None:
        # Both arguments go to the base class, because unpickling passes them to `__init__` again.
        super().__init__(target_mse, best_mse)
        self.target_mse = float(target_mse)
        self.best_mse = float(best_mse)

    def __str__(self) -> str:
        return (
            f"target_mse {self.target_mse:.6g} is out of reach: "
            f"these sensors and limits allow no less than {self.best_mse:.6g}"
        )


def required_snr(prior_mse: float, target_mse: float) -> float:
    """Give the SNR that brings the prior MSE down to the target: the paper's beta = 1 / target - 1
    / prior, or 0 where the prior already meets the target."""
    prior, target = number("prior_mse", prior_mse, zero=True), number("target_mse", target_mse)
    return (prior - target) / prior / target if target < prior else 0.0


def _within_reach(best_snr: Any, unlimited: Any, beta: float, target_mse: float) -> Any:
    """Whether the greatest possible SNR meets `beta`, the SNR that the target MSE needs. Gives a
    bool, or [draws].

    An SNR that equals beta to within rounding is enough. The exception is an SNR that takes
    `unlimited` power: real gains only approach it, so it must be clearly above beta.
    """
    rounding = 1e-12 / target_mse
    return best_snr >= beta + rounding * (2 * unlimited - 1)


def check_least(least: str) -> None:
    if least not in ("total", "peak"):
        raise InputError(f"least must be 'total' or 'peak', not {least!r}")


Access = Literal["coherent", "orthogonal"]
Least = Literal["total", "peak"]

# Indexing an array with _AS_TABLE[array.ndim] gives a view of it that has two axes.
_AS_TABLE = ((None, None), None, ...)


def power_limits(net: Network, limits: ArrayLike | None) -> Real:
    """The checked limit on each sensor's power, which is inf if `limits` is None."""
    return per_sensor("limits", inf if limits is None else limits, net.channel.shape, finite=False)


def for_total(
    access: Access, net: Network, total_power: float, limits: ArrayLike | None
) -> Complex:
    """The gains of least MSE for a total power, shaped like the channel."""
    total = number("total_power", total_power, zero=True)
    gains, _, _ = _solve(access, FOR_TOTAL, net, limits, total)
    return gains if total else np.zeros_like(gains)


def for_limits(access: Access, net: Network, limits: ArrayLike) -> Complex:
    """The gains of least MSE under each sensor's power limit, shaped like the channel."""
    gains, _, unlimited = _solve(access, FOR_CAPS, net, limits, 0.0)
    if _any(unlimited):
        raise InputError("limits must be finite here: the least MSE would take infinite power")
    return gains


def for_target(
    access: Access,
    net: Network,
    prior_mse: float,
    target_mse: float,
    limits: ArrayLike | None,
    least: Least,
    or_raise: bool = False,
) -> tuple[Complex, Any]:
    """The gains of least power for a target MSE, and whether they reach it (a bool, or [draws])."""
    check_least(least)
    beta = required_snr(prior_mse, target_mse)
    problem = LEAST_TOTAL if least == "total" else LEAST_PEAK
    gains, best, unlimited = _solve(access, problem, net, limits, beta)
    reached = _within_reach(best, unlimited, beta, float(target_mse)) | (beta == 0)
    # `^ True` is used in place of `~`, because it negates a plain bool as well as an array.
    missed = reached ^ True
    if or_raise and _any(missed):
        raise InfeasibleTarget(target_mse, 1 / (1 / prior_mse + np.min(best)))
    silent = (missed & unlimited) | (beta == 0)
    if _any(silent):
        gains[silent] = 0
    return gains, reached


def _solve(
    access: Access, problem: int, net: Network, limits: ArrayLike | None, goal: float
) -> tuple[Complex, Any, Any]:
    """Run the compiled solver for one allocation problem. Gives the gains, the greatest SNR within
    the limits, and whether that SNR takes infinite power.

    The last two are plain numbers for one network, and [draws] for a batch. `goal` is a total power
    or an SNR, and is ignored if it is 0. Every input reaches the kernels as a read-only 2-D array
    in C order, so numba compiles them once, at the first call, whatever shapes later calls have.
    """
    sensors, solve = _kernels(access)
    h, s, e, limits = net.channel, net.sensor_noise, net.channel_error, power_limits(net, limits)
    table = h[_AS_TABLE[h.ndim]]
    networks = np.empty(table.shape, sensors.SENSOR)
    gains, best = np.empty(table.shape, complex), np.empty((2, len(table)))
    sensors.describe(
        networks,
        table,
        s[_AS_TABLE[s.ndim]],
        e[_AS_TABLE[e.ndim]],
        limits[_AS_TABLE[limits.ndim]],
        net.signal_variance,
    )
    solve(problem, networks, net.fc_noise, goal, best)
    sensors.to_gains(networks, gains)
    snr, peak = best if h.ndim == 2 else (best.item(0), best.item(1))
    return gains if h.ndim == 2 else gains[0], snr, peak * peak > sensors.UNLIMITED / 4


@cache
def _kernels(access: Access) -> tuple[Any, Any]:
    package = "fc.allocation.kernels"
    return import_module(f"{package}.sensors"), import_module(f"{package}.{access}").solve


def _any(flags: Any) -> bool:
    return flags if type(flags) is bool else bool(flags.any())
