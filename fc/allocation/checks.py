"""Turn a caller's numbers into arrays, or say which of them is wrong."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.constants import SMALL
from testbed.arrays import Complex, Real
from testbed.errors import InputError


def complex_array(name: str, value: ArrayLike) -> Complex:
    """A copy of `value`, all finite."""
    array = _numbers(name, value, "iufc").astype(complex, copy=False)
    if not np.vdot(array, array).real < 1e80:  # one pass catches NaN, infinity and overflow
        _refuse(name, array, np.abs(array) < 1e40, "finite and below 1e40")
    return array


def per_sensor(name: str, value: ArrayLike, shape: tuple[int, ...], finite: bool = True) -> Real:
    """A copy of `value`, none negative, that broadcasts against a channel of `shape`."""
    array = _numbers(name, value, "iuf").astype(float, copy=False)
    if array.shape not in (shape, (), shape[-1:], (shape[0], 1) if len(shape) == 2 else ()):
        raise InputError(
            f"{name} has shape {array.shape} and the channel {shape}: "
            "give one number, or one for each sensor"
        )
    if array.size <= SMALL:  # quicker than numpy's reductions
        values = array.ravel().tolist()
        if min(values) >= 0 and sum(values) < inf:
            return array
    if finite:
        _refuse(name, array, (array >= 0) & (array < inf), "finite and not negative")
    else:
        _refuse(name, array, array >= 0, "zero or more")
    return array


def number(name: str, value: Any, zero: bool = False, finite: bool = True) -> float:
    """One real number above zero; `zero` and `finite` say whether the ends are allowed."""
    if type(value) not in (float, int):
        array = _numbers(name, value, "iuf")
        if array.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    value = float(value)
    if 0 < value < inf or (zero and value == 0) or (not finite and value == inf):
        return value
    rule = ("finite and " if finite else "") + ("zero or more" if zero else "above zero")
    raise InputError(f"{name} must be {rule}, not {value}")


def _numbers(name: str, value: ArrayLike, kinds: str) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must hold {wanted}, not {value!r:.60}")
    return array


def _refuse(name: str, array: Any, good: Any, rule: str) -> None:
    """Raise for the first entry that is not good, if there is one."""
    if not good.all():
        index = tuple(np.argwhere(~good)[0].tolist())
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} must be {rule}, not {array[index]}")
