"""The paper's signal model (Section II): y = sum h_i g_i (theta + v_i) + w."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.checks import complex_array, number, per_sensor
from testbed.arrays import Complex, Real
from testbed.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class Network:
    """Sensors, their channels and the noises, in the paper's units. Immutable.

    A channel of shape [draws, sensors] makes a batch, and every function of this package then
    answers for each row. The other arrays are kept as given and broadcast against the channel.
    """

    channel: Complex  # h, [sensors] or [draws, sensors]; its posterior mean, if estimated
    sensor_noise: Real  # s, the variance of v
    fc_noise: float  # the variance of w, above zero
    signal_variance: float  # the variance of theta
    channel_error: Real  # e, the posterior variance of h
    observed_variance: Real  # D = signal_variance + s: a sensor spends |g|^2 D

    def __init__(
        self,
        channel: ArrayLike,
        sensor_noise: ArrayLike,
        fc_noise: float,
        signal_variance: float = 1.0,
        channel_error: ArrayLike = 0.0,
    ) -> None:
        h = complex_array("channel", channel)
        if h.ndim == 0:
            h = _frozen(np.full(len(sensor_noise) if np.iterable(sensor_noise) else 1, h))
        if h.ndim > 2 or h.size == 0:
            raise InputError(
                f"channel must be [sensors] or [draws, sensors] and not empty, not shape {h.shape}"
            )
        s = per_sensor("sensor_noise", sensor_noise, h.shape)
        if s.shape[-1:] != h.shape[-1:]:
            s = s + np.zeros(h.shape[-1])
        variance = number("signal_variance", signal_variance)
        vars(self).update(
            sensor_noise=_frozen(s),
            fc_noise=number("fc_noise", fc_noise),
            signal_variance=variance,
            observed_variance=_frozen(s + variance),
            channel=h,
            channel_error=per_sensor("channel_error", channel_error, h.shape),
        )

    def with_channel(self, channel: ArrayLike, channel_error: ArrayLike = 0.0) -> "Network":
        """The same sensors on another channel, or on a batch of channels."""
        h = complex_array("channel", channel)
        if h.shape != self.channel.shape:
            return Network(h, self.sensor_noise, self.fc_noise, self.signal_variance, channel_error)
        other = object.__new__(Network)
        fields = other.__dict__
        fields.update(self.__dict__)
        fields["channel"] = h
        fields["channel_error"] = per_sensor("channel_error", channel_error, h.shape)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy through the constructor, so that a copy's arrays are read-only too."""
        noises = self.sensor_noise, self.fc_noise
        return Network, (self.channel, *noises, self.signal_variance, self.channel_error)


def power(net: Network, gains: ArrayLike) -> Real:
    """What each sensor spends, |g|^2 D. Shaped like the channel."""
    return np.abs(checked_gains(net, gains)) ** 2 * net.observed_variance


def snr(net: Network, gains: ArrayLike) -> Any:
    """The SNR that equation (3) maximises, as a float or [draws].

    The error e of the channel's estimate counts as noise:

    SNR = |sum h g|^2 / (sum |g|^2 (|h|^2 s + e D) + w)
    """
    g = checked_gains(net, gains)
    noise = np.vecdot(np.abs(g) ** 2, passed_on_noise(net)) + net.fc_noise
    return np.abs((net.channel * g).sum(axis=-1)) ** 2 / noise


def filtered_mse(net: Network, gains: ArrayLike, prior_mse: float) -> Any:
    """P(n|n) of equation (1), which is 1 / (1 / P(n|n-1) + SNR). A float, or [draws]."""
    return mse_after(prior_mse, snr(net, gains))


def mse_after(prior_mse: float, snr: Any) -> Any:
    """The MSE after a measurement of this SNR: prior / (1 + prior SNR)."""
    prior = number("prior_mse", prior_mse, zero=True)
    return prior / (1 + prior * snr)


def passed_on_noise(net: Network) -> Real:
    """The variance of the noise that a sensor adds to y when |g| = 1, which is |h|^2 s + e D."""
    return np.abs(net.channel) ** 2 * net.sensor_noise + net.channel_error * net.observed_variance


def checked_gains(net: Network, gains: ArrayLike) -> Complex:
    """The gains as a finite complex array, broadcast to the channel's shape."""
    g, shape = complex_array("gains", gains), net.channel.shape
    if g.shape not in (shape, shape[-1:]):
        raise InputError(f"gains has shape {g.shape} and the channel {shape}")
    return g if g.shape == shape else np.broadcast_to(g, shape)


def _frozen(array: Any) -> Any:
    array.setflags(False)
    return array
