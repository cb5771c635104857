"""The paper's signal model (Section II): y = sum h_i g_i (theta + v_i) + w."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Complex, Real
from testbed.errors import InputError

_REAL, _COMPLEX = np.dtype(float), np.dtype(complex)


def complex_array(name: str, value: ArrayLike) -> Complex:
    """Give a read-only complex copy of `value` in C order.

    Raises InputError for an entry that is not finite.
    """
    array = _numbers(name, value, _COMPLEX)
    # The sum of squares is tested first, because that one fast pass catches NaN, infinity and
    # overflow.
    if not np.vdot(array, array).real < 1e80:
        _refuse(name, array, np.abs(array) < 1e40, "finite and below 1e40")
    return array


def per_sensor(name: str, value: ArrayLike, shape: tuple[int, ...], finite: bool = True) -> Real:
    """Check a real setting that is one number or one for each sensor, and give it as a read-only
    array in C order.

    No entry may be negative, and the array must broadcast against a channel of `shape`.
    """
    array = _numbers(name, value, _REAL)
    given = array.shape
    if given != shape and given not in ((), shape[-1:], (shape[0], 1) if len(shape) == 2 else ()):
        raise InputError(
            f"{name} has shape {given} and the channel {shape}: "
            "give one number, or one for each sensor"
        )
    # The range is checked with argmin and argmax, because they also find a NaN, and on a few values
    # they are faster than min and max.
    if array.item(array.argmin()) >= 0 and (not finite or array.item(array.argmax()) < inf):
        return array
    if finite:
        _refuse(name, array, (array >= 0) & (array < inf), "finite and not negative")
    else:
        _refuse(name, array, array >= 0, "zero or more")
    return array


def number(name: str, value: Any, zero: bool = False, finite: bool = True) -> float:
    """Check and give one real number above zero. `zero` allows 0, and `finite=False` allows inf."""
    if not isinstance(value, float) and type(value) is not int:
        array = _numbers(name, value, _REAL)
        if array.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    value = float(value)
    if 0 < value < inf or (zero and value == 0) or (not finite and value == inf):
        return value
    rule = ("finite and " if finite else "") + ("zero or more" if zero else "above zero")
    raise InputError(f"{name} must be {rule}, not {value}")


def _numbers(name: str, value: ArrayLike, dtype: np.dtype[Any]) -> Any:
    try:
        array: Any = np.array(value, order="C")
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype is not dtype:
        kinds, wanted = ("iufc", "numbers") if dtype is _COMPLEX else ("iuf", "real numbers")
        if array.dtype.kind not in kinds:
            raise InputError(f"{name} must hold {wanted}, not {value!r:.60}")
        array = array.astype(dtype)
    array.setflags(False)
    return array


def _refuse(name: str, array: Any, good: Any, rule: str) -> None:
    """Raise InputError for the first entry of `array` at which `good` is false, if there is one."""
    if not good.all():
        index = tuple(np.argwhere(~good)[0].tolist())
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} must be {rule}, not {array[index]}")


@dataclass(frozen=True, init=False, eq=False)
class Network:
    """Sensors, their channels and the noises, in the paper's units. Immutable.

    A channel of shape [draws, sensors] makes a batch, and every function of this package then
    answers for each row. The other arrays are kept as given and broadcast against the channel.
    """

    channel: Complex  # h, [sensors] or [draws, sensors]; the posterior mean if h is estimated
    sensor_noise: Real  # s, the variance of each sensor's observation noise v
    fc_noise: float  # the variance of the receiver's noise w, above zero
    signal_variance: float  # the variance of theta
    channel_error: Real  # e, the variance of the error in each channel's estimate
    observed_variance: Real  # D = signal_variance + sensor_noise; a gain g costs the power |g|^2 D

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
        """Give a Network of the same sensors on another channel, or on a batch of channels."""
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
    """Give the transmit power of each sensor, |g|^2 D, shaped like the channel."""
    return np.abs(checked_gains(net, gains)) ** 2 * net.observed_variance


def snr(net: Network, gains: ArrayLike) -> Any:
    """Give the SNR at the fusion center for `gains`, as a float or [draws].

    It is the SNR that the paper's equation (3) maximises, with the variance e of the channel
    estimate's error counted as noise:

        SNR = |sum h g|^2 / (sum |g|^2 (|h|^2 s + e D) + w)
    """
    g = checked_gains(net, gains)
    noise = np.vecdot(np.abs(g) ** 2, passed_on_noise(net)) + net.fc_noise
    return np.abs((net.channel * g).sum(axis=-1)) ** 2 / noise


def filtered_mse(net: Network, gains: ArrayLike, prior_mse: float) -> Any:
    """Give the Kalman filter's MSE after one step with `gains`, as a float or [draws].

    It is P(n|n) = 1 / (1 / prior_mse + SNR), the paper's equation (1).
    """
    return mse_after(prior_mse, snr(net, gains))


def mse_after(prior_mse: float, snr: Any) -> Any:
    """The MSE after a measurement of this SNR: prior / (1 + prior SNR)."""
    prior = number("prior_mse", prior_mse, zero=True)
    return prior / (1 + prior * snr)


def passed_on_noise(net: Network) -> Real:
    """Give the variance of the noise that each sensor adds to the received value at a gain of 1.

    It is |h|^2 s + e D, from the sensor's own noise and from the error of its channel's estimate.
    """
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
