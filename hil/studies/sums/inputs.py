"""Checks a program's vectors, weights and channels before anything is sent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Complex
from testbed.errors import InputError, short
from testbed.link.messages import MOST_NUMBERS
from testbed.vectors import (
    Entries,
    as_numbers,
    checked,
    describe,
    flatten,
    reals_per_number,
    require_in_range,
    shared_layout,
)

_MOST_IN_ALL = 100_000_000  # the most real numbers of all nodes together, to bound the memory

Vectors = ArrayLike | Sequence[Mapping[Any, ArrayLike]]


def weighted(vectors: Vectors, weights: ArrayLike | None, nodes: int) -> tuple[np.ndarray, Entries]:
    """Each vector times its weight, as [nodes, length] of float64 or complex128 in C order.

    Dicts are flattened and scaled, and their layout is given too. For plain vectors it is empty.
    """
    if isinstance(vectors, Mapping):
        raise InputError(f"vectors is one dict, and must be a list of {nodes}: one for each node")
    if isinstance(vectors, Sequence) and any(isinstance(x, Mapping) for x in vectors):
        return _flattened(vectors, checked_weights(weights, nodes))
    terms = as_numbers("vectors", vectors)
    if terms.ndim != 2 or len(terms) != nodes or not terms.size:
        raise InputError(
            f"vectors has the shape {list(terms.shape)}, and must be [{nodes}, length]: a row for "
            "each node, of length 1 or more"
        )
    factors = checked_weights(weights, nodes)
    is_complex = "c" in (terms.dtype.kind, factors.dtype.kind)
    require_length(terms.shape[1], is_complex, nodes)
    require_in_range("vectors", terms)
    product = terms.astype(complex if is_complex else float, order="C")
    product *= factors[:, None]
    require_in_range("vectors", product, " times its weight")
    return product, ()


def checked_weights(weights: ArrayLike | None, nodes: int) -> np.ndarray:
    """[nodes]: the user's weights, or ones if there are none."""
    factors = np.ones(nodes) if weights is None else as_numbers("weights", weights)
    if factors.shape != (nodes,):
        raise InputError(f"weights has the shape {list(factors.shape)}, and must be [{nodes}]")
    require_in_range("weights", factors)
    return factors


def require_length(length: int, is_complex: bool, nodes: int) -> None:
    """Raise InputError if vectors of this `length` are too long for one call. A complex number
    counts as two real ones."""
    most = min(MOST_NUMBERS, _MOST_IN_ALL // nodes) // reals_per_number(is_complex)
    if length > most:
        raise InputError(
            f"the vectors have a length of {length:,}, and on this bench the limit is {most:,}; "
            "add them in parts"
        )


def checked_channels(channels: ArrayLike, shape: tuple[int, ...], subcarriers: int) -> Complex:
    """The user's channels, with a last axis of subcarriers, whose length is 1 if they are flat.

    `shape` is that of flat channels: [nodes], or [antennas, nodes].
    """
    given = as_numbers("channels", channels)
    if given.shape not in (shape, (*shape, 1), (*shape, subcarriers)):
        raise InputError(
            f"channels has the shape {list(given.shape)}, and must be {list(shape)}, or "
            f"{[*shape, subcarriers]} for a channel on each subcarrier"
        )
    require_in_range("channels", given)
    return given.astype(complex).reshape(*shape, -1)


def flag(name: str, value: object) -> bool:
    """`value` as a bool, if it is True, False, 1 or 0 of Python or of numpy."""
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False, and is {short(repr(value), 40)}")
    return bool(value)


def _flattened(dicts: Sequence[Any], weights: np.ndarray) -> tuple[np.ndarray, Entries]:
    """Flatten each node's dict of arrays and multiply it by the node's weight. Gives the rows
    [nodes, length] and the dicts' layout."""
    if len(dicts) != len(weights):
        raise InputError(
            f"vectors has {len(dicts)} items, and must have {len(weights)}: a dict for each node"
        )
    names = [f"vectors[{node}]" for node in range(len(dicts))]
    arrays = [checked(name, each) for name, each in zip(names, dicts, strict=True)]
    layout, _ = shared_layout([describe(each) for each in arrays], weights, names)
    require_length(sum(x.length for x in layout), any(x.is_complex for x in layout), len(dicts))
    rows = [flatten(each, layout, weight) for each, weight in zip(arrays, weights, strict=True)]
    return np.array(rows), layout
