"""Checks a program's vectors and weights before anything is sent."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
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
    for name, values in (("vectors", terms), ("weights", factors)):
        if not (good := abs(values) < np.float64(_LARGEST)).all():
            place = np.argwhere(~good)[0].tolist()
            problem = f"is {values[tuple(place)]}, and must be finite and below {_LARGEST:g}"
            raise InputError(f"{name}{place} {problem}")
    product = terms.astype(complex if is_complex else float, order="C")
    product *= factors[:, None]
    return product


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked values; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, and has the type {array.dtype}")
    return array
