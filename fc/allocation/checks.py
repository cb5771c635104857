"""Turn a caller's numbers into arrays, or say which of them is wrong."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Complex, Real
from testbed.errors import InputError

_REAL, _COMPLEX = np.dtype(float), np.dtype(complex)


def complex_array(name: str, value: ArrayLike) -> Complex:
    """A read-only copy of `value` in C order. Every entry must be finite."""
    array = _numbers(name, value, _COMPLEX)
    if not np.vdot(array, array).real < 1e80:  # one pass catches NaN, infinity and overflow
        _refuse(name, array, np.abs(array) < 1e40, "finite and below 1e40")
    return array


def per_sensor(name: str, value: ArrayLike, shape: tuple[int, ...], finite: bool = True) -> Real:
    """A read-only copy of `value` in C order.

    No entry may be negative, and the array must broadcast against a channel of `shape`.
    """
    array = _numbers(name, value, _REAL)
    given = array.shape
    if given != shape and given not in ((), shape[-1:], (shape[0], 1) if len(shape) == 2 else ()):
        raise InputError(
            f"{name} has shape {given} and the channel {shape}: "
            "give one number, or one for each sensor"
        )
    # argmin and argmax stop at a NaN too, and on a few values they are faster than min and max.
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
    """Raise for the first entry that is not good, if there is one."""
    if not good.all():
        index = tuple(np.argwhere(~good)[0].tolist())
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} must be {rule}, not {array[index]}")
