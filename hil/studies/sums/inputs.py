"""Checks a program's vectors and weights before anything is sent."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError, short
from testbed.link.messages import MOST_NUMBERS

_MOST_IN_ALL = 100_000_000  # real numbers of all the nodes together, for the host's memory
_LARGEST = 1e100


def weighted(vectors: ArrayLike, weights: ArrayLike | None, nodes: int) -> np.ndarray:
    """[nodes, length] of float64 or complex128, in C order: each vector times its weight."""
    terms = _numbers("vectors", vectors)
    if terms.ndim != 2 or len(terms) != nodes or not terms.size:
        raise InputError(
            f"vectors has the shape {list(terms.shape)}, and must be [{nodes}, length]: a row for "
            "each node, of length 1 or more"
        )
    factors = np.ones(nodes) if weights is None else _numbers("weights", weights)
    if factors.shape != (nodes,):
        raise InputError(f"weights has the shape {list(factors.shape)}, and must be [{nodes}]")
    is_complex = "c" in (terms.dtype.kind, factors.dtype.kind)
    most = min(MOST_NUMBERS, _MOST_IN_ALL // nodes) // (1 + is_complex)
    if terms.shape[1] > most:
        raise InputError(
            f"the vectors have a length of {terms.shape[1]:,}, and on this bench the limit is "
            f"{most:,}; add them in parts"
        )
    _require_in_range("vectors", terms)
    _require_in_range("weights", factors)
    product = terms.astype(complex if is_complex else float, order="C")
    product *= factors[:, None]
    _require_in_range("vectors", product, " times its weight")
    return product


def flag(name: str, value: object) -> bool:
    """`value` as a bool, if it is True, False, 1 or 0 of Python or of numpy."""
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False, and is {short(repr(value), 40)}")
    return bool(value)


def _require_in_range(name: str, values: np.ndarray, note: str = "") -> None:
    if not (good := abs(values) < np.float64(_LARGEST)).all():
        place = np.argwhere(~good)[0].tolist()
        problem = f"is {values[tuple(place)]}, and must be finite and below {_LARGEST:g}"
        raise InputError(f"{name}{place}{note} {problem}")


def _has_masked(value: object, depth: int = 2) -> bool:
    """Whether `value` hides a number under a mask, which `np.asarray` would drop from a list."""
    if np.ma.isMaskedArray(value):
        return bool(np.ma.is_masked(value))
    if not (depth and isinstance(value, Sequence)):
        return False
    # A row may be a list of millions of numbers, whose types are quick to collect.
    if not any(issubclass(kind, np.ma.MaskedArray | Sequence) for kind in set(map(type, value))):
        return False
    return any(_has_masked(part, depth - 1) for part in value)


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    if _has_masked(value):
        raise InputError(f"{name} has masked values; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    except (TypeError, RuntimeError) as error:  # A tensor on a GPU refuses in this way.
        raise InputError(f"{name} cannot be read as an array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, and has the type {array.dtype}")
    return array
