"""The paper's analysis: bounds, limiting gains and the outage probability.

Equation numbers are those of the paper's PDF, and docs/paper.md lists them. Functions that take a
Network give a float for one network and [draws] for a batch. Like the solvers, they count
`channel_error` as noise and leave out sensors whose channel is zero.
"""

from typing import Any

import numpy as np

from fc.allocation import Network, power
from fc.allocation.network import number
from fc.allocation.problem import required_snr
from testbed.arrays import Complex, Real
from testbed.errors import InputError


def mse_lower_bound(net: Network, prior_mse: float) -> Any:
    """Give the lower bound on the filter's MSE, which takes infinite power.

    It is the paper's equation (7), P / (1 + P sum 1 / s), where P is the prior MSE and s each
    sensor's noise variance.
    """
    prior = number("prior_mse", prior_mse)
    signal, noise = _signal_and_noise(net)
    with np.errstate(divide="ignore"):
        ceiling = np.divide(signal, noise, out=np.zeros_like(signal), where=signal > 0)
    return prior / (1 + prior * ceiling.sum(axis=-1))


def feasible_range(net: Network, prior_mse: float) -> tuple[Any, float]:
    """Give the lower and upper ends of the range of useful target MSEs, by the paper's equation
    (25).

    A target must lie above the first value. A target at or above the second needs no power.
    """
    return mse_lower_bound(net, prior_mse), float(prior_mse)


def high_snr_gains(net: Network, total_power: float) -> Complex:
    """Give the gains that are optimal when the receiver's noise is negligible, scaled to spend
    `total_power`. By the paper's equation (8), each is proportional to 1 / (channel * sensor
    noise).

    If some sensors are noiseless, they get all of the power, and divide it as in equation (9).
    """
    signal, noise = _signal_and_noise(net)
    noiseless = (noise == 0) & (signal > 0)
    weight = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    weight = np.where(noiseless.any(axis=-1, keepdims=True), noiseless, weight)
    return _spending(net, weight * net.channel.conj() / net.observed_variance, total_power)


def low_snr_gains(net: Network, total_power: float) -> Complex:
    """Give the gains that are optimal when the receiver's noise dominates, scaled to spend
    `total_power`.

    By the paper's equation (9), each is proportional to the conjugate channel over the variance of
    the sensor's observation.
    """
    return _spending(net, net.channel.conj() / net.observed_variance, total_power)


def sum_power_bounds(net: Network, prior_mse: float, target_mse: float) -> tuple[Any, Any]:
    """Give the lower and upper bounds of the paper's Theorem 2 on the least total power that
    reaches `target_mse`. A bound that has no finite value is inf.

    In terms of `_signal_and_noise`, the paper's xi is P beta min(noise), and its zeta is beta
    max(noise) / sum(signal).
    """
    beta = required_snr(prior_mse, target_mse)
    signal, noise = _signal_and_noise(net)
    least = noise.min(axis=-1, where=signal > 0, initial=1e300)
    most = noise.max(axis=-1, where=signal > 0, initial=0)
    total = signal.sum(axis=-1)
    with np.errstate(over="ignore"):
        lower, upper = (_power_for(net, beta, total - beta * x) for x in (least, most))
    return lower, upper


def approximate_sum_power(net: Network, prior_mse: float, target_mse: float) -> Any:
    """Approximate the least total power that reaches `target_mse` with many sensors, by the paper's
    equation (31): beta w / (h^H D^-1 h).
    """
    signal, _ = _signal_and_noise(net)
    return _power_for(net, required_snr(prior_mse, target_mse), signal.sum(axis=-1))


def outage_probability(
    net: Network, total_power: float, prior_mse: float, target_mse: float
) -> float:
    """Give the probability that the MSE misses its target when the sensors have equal power and
    Rayleigh fading, by the paper's equation (42).

    `net.channel` [sensors] holds each channel's root mean square, the paper's 1 / d^gamma. Phases
    are not aligned. `total_power` may be inf.
    """
    total = number("total_power", total_power, zero=True, finite=False)
    beta = required_snr(prior_mse, target_mse)
    if net.channel.ndim != 1 or net.channel_error.any():
        raise InputError("the outage formula takes one network, without channel_error")
    if beta == 0:
        return 0.0
    signal, noise = _signal_and_noise(net)
    n = len(signal)
    # `m` is the paper's vector M a_e, and diag(noise / n) is the paper's matrix Q.
    m = np.sqrt(signal / n)
    *others, largest = np.linalg.eigvalsh(np.outer(m, m) - beta * np.diag(noise / n))
    if largest <= 0 or total == 0:
        return 1.0
    # The outage probability is computed from a product of ratios that are each at most 1, because
    # the paper's separate numerator and denominator overflow for many sensors.
    log_ratios = -np.log1p(np.maximum(-np.array(others) / largest, 0))
    return float(-np.expm1(log_ratios.sum() - beta * net.fc_noise / (total * largest)))


def _signal_and_noise(net: Network) -> tuple[Real, Real]:
    """Give the signal power and the noise power that each sensor brings to the fusion center for
    one unit of transmit power.

    Both are shaped like the channel.
    """
    signal = np.abs(net.channel) ** 2 / net.observed_variance
    return signal, signal * net.sensor_noise + net.channel_error


def _power_for(net: Network, beta: float, eigenvalue: Any) -> Any:
    """Give the total power that reaches the SNR `beta`, by the paper's equation (29).

    `eigenvalue` is a bound on, or an approximation of, that equation's largest eigenvalue divided
    by the prior MSE.
    """
    with np.errstate(divide="ignore"):
        return beta * net.fc_noise / np.maximum(eigenvalue, 0.0 if beta else 1.0)


def _spending(net: Network, gains: Complex, total_power: float) -> Complex:
    spent = power(net, gains).sum(axis=-1, keepdims=True)
    total = number("total_power", total_power, zero=True)
    return gains * np.sqrt(total / np.where(spent > 0, spent, 1))
