"""Checks a program's vectors and weights before anything is sent."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError, short
from testbed.link.messages import MOST_NUMBERS
from testbed.vectors import as_numbers, require_in_range

_MOST_IN_ALL = 100_000_000  # real numbers of all the nodes together, for the host's memory


def weighted(vectors: ArrayLike, weights: ArrayLike | None, nodes: int) -> np.ndarray:
    """[nodes, length] of float64 or complex128, in C order: each vector times its weight."""
    terms = as_numbers("vectors", vectors)
    if terms.ndim != 2 or len(terms) != nodes or not terms.size:
        raise InputError(
            f"vectors has the shape {list(terms.shape)}, and must be [{nodes}, length]: a row for "
            "each node, of length 1 or more"
        )
    factors = np.ones(nodes) if weights is None else as_numbers("weights", weights)
    if factors.shape != (nodes,):
        raise InputError(f"weights has the shape {list(factors.shape)}, and must be [{nodes}]")
    is_complex = "c" in (terms.dtype.kind, factors.dtype.kind)
    most = min(MOST_NUMBERS, _MOST_IN_ALL // nodes) // (1 + is_complex)
    if terms.shape[1] > most:
        raise InputError(
            f"the vectors have a length of {terms.shape[1]:,}, and on this bench the limit is "
            f"{most:,}; add them in parts"
        )
    require_in_range("vectors", terms)
    require_in_range("weights", factors)
    product = terms.astype(complex if is_complex else float, order="C")
    product *= factors[:, None]
    require_in_range("vectors", product, " times its weight")
    return product


def flag(name: str, value: object) -> bool:
    """`value` as a bool, if it is True, False, 1 or 0 of Python or of numpy."""
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False, and is {short(repr(value), 40)}")
    return bool(value)
