"""Turns a node's array, or its dict of arrays, into the numbers that it sends in a sum.

The layout of a sum follows from shapes and rms alone, so the arrays need never leave their nodes:

1. Each node checks its arrays (`checked`), and tells of their shapes and rms (`describe`).
2. `shared_layout` gives the order and the scales that all nodes use, and each node's rms in them.
3. Each node makes one vector of its arrays (`flatten`), and rotates it (`testbed.rotation`).
4. `unflatten` turns the sum back into arrays.

This module needs only numpy and msgspec, as a node's host imports it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from testbed.arrays import Real
from testbed.errors import InputError, short, storable

LARGEST = 1e100  # Every value, weight and product of the two must be smaller than this.
_LONGEST_KEY = 200  # the most characters in a key of a user's dict

# A plain array is treated as a dict whose only key is None.
Key = Annotated[str, Meta(max_length=_LONGEST_KEY)] | int | None
Arrays = dict[Key, np.ndarray]


class Entry(msgspec.Struct, frozen=True):
    """Describes one array of a node's dict: its key, shape, type and rms, but not its values."""

    key: Key
    shape: Annotated[tuple[Annotated[int, Meta(ge=0, le=2**40)], ...], Meta(max_length=32)]
    is_complex: bool
    # From `describe`, this is the rms of the array's magnitudes. In a shared layout, it is the
    # scale by which all nodes divide the array.
    rms: Annotated[float, Meta(ge=0, le=1e300)]

    @property
    def length(self) -> int:
        return math.prod(self.shape)


Entries = tuple[Entry, ...]


def as_arrays(name: str, value: Any) -> Arrays:
    """A user's array or dict of arrays, as a dict of arrays of numbers.

    Raises InputError, whose message calls the value `name`.
    """
    if not isinstance(value, Mapping):
        return {None: as_numbers(name, value)}
    return {_key(name, key): as_numbers(_place(name, key), x) for key, x in value.items()}


def checked(name: str, value: Any) -> Arrays:
    """Convert a user's array or dict of arrays as `as_arrays` does, and raise InputError if it is
    empty or holds a number that is not finite."""
    arrays = as_arrays(name, value)
    for key, array in arrays.items():
        require_in_range(_place(name, key), array)
    if not any(array.size for array in arrays.values()):
        raise InputError(f"{name} holds no numbers")
    return arrays


def describe(arrays: Arrays) -> Entries:
    """The shape and the rms of each of one node's arrays."""
    return tuple(Entry(key, x.shape, x.dtype.kind == "c", _rms(x)) for key, x in arrays.items())


def shared_layout(
    described: Sequence[Entries], weights: np.ndarray, names: Sequence[str]
) -> tuple[Entries, Real]:
    """The entries that all nodes use, and [nodes] the rms of each node's result of `flatten`.

    `described`, `weights` and `names` have one item for each node. An entry's scale is the rms of
    its weighted sum if the nodes' arrays are unrelated, so every entry has the same relative error.
    The nodes' rms are those of one real number. Raises InputError if keys or shapes differ.
    """
    first = {entry.key: entry for entry in described[0]}
    rms = np.empty((len(described), len(first)))
    complex_keys = set(first) if weights.dtype.kind == "c" else set()
    for node, (entries, name) in enumerate(zip(described, names, strict=True)):
        own = {entry.key: entry for entry in entries}
        _require_alike(own, name, first, names[0])
        rms[node] = [abs(complex(weights[node])) * own[key].rms for key in first]
        complex_keys |= {entry.key for entry in entries if entry.is_complex}
    if not (rms < LARGEST).all():
        node, column = np.argwhere(~(rms < LARGEST))[0].tolist()
        place = _place(names[node], list(first)[column])
        raise InputError(f"{place} times its weight must be finite and below {LARGEST:g}")

    scales = np.hypot.reduce(rms, axis=0)
    layout = tuple(
        Entry(key, entry.shape, key in complex_keys, scale)
        for (key, entry), scale in zip(first.items(), scales.tolist(), strict=True)
    )
    lengths = np.array([entry.length for entry in layout], float)
    energies = (rms / np.where(scales > 0, scales, 1.0)) ** 2 @ lengths
    return layout, np.sqrt(energies / (lengths.sum() * (2 if complex_keys else 1)))


def flatten(arrays: Arrays, layout: Entries, weight: complex = 1.0) -> np.ndarray:
    """[length]: one node's arrays in a row, each times `weight` and divided by its scale.

    The result is complex128 if any entry is complex, and float64 otherwise.
    """
    kind = complex if any(entry.is_complex for entry in layout) else float
    vector = np.zeros(sum(entry.length for entry in layout), kind)
    for entry, place in places(layout):
        if entry.rms:
            vector[place] = arrays[entry.key].ravel()
            vector[place] *= weight
            vector[place] /= entry.rms
    return vector


def unflatten(vector: np.ndarray, layout: Entries) -> Arrays:
    """Undo `flatten` on a sum [length], which gives arrays in the user's own units."""
    arrays: Arrays = {}
    for entry, place in places(layout):
        part = vector[place] if entry.is_complex else vector[place].real
        arrays[entry.key] = (part * entry.rms).reshape(entry.shape)
    return arrays


def places(layout: Entries) -> Iterator[tuple[Entry, slice]]:
    """Each entry, with the part of the flattened vector that holds it."""
    first = 0
    for entry in layout:
        yield entry, slice(first, first + entry.length)
        first += entry.length


def as_numbers(name: str, value: Any) -> np.ndarray:
    """A user's value as an array of numbers. Raises InputError, which calls the value `name`."""
    if _has_masked(value):
        raise InputError(f"{name} has masked values; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    except (TypeError, RuntimeError) as error:  # A tensor on a GPU raises one of these errors.
        raise InputError(f"{name} cannot be read as an array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, and has the type {array.dtype}")
    return array


def require_in_range(name: str, values: np.ndarray, note: str = "") -> None:
    """Raise InputError at the first of the `values` that is not finite and below LARGEST."""
    if not (good := abs(values) < np.float64(LARGEST)).all():
        place = np.argwhere(~good)[0].tolist()
        problem = f"is {values[tuple(place)]}, and must be finite and below {LARGEST:g}"
        raise InputError(f"{name}{place or ''}{note} {problem}")


def _has_masked(value: object, depth: int = 2) -> bool:
    """Whether `value` hides a number under a mask, which `np.asarray` would drop from a list."""
    if np.ma.isMaskedArray(value):
        return bool(np.ma.is_masked(value))
    if not (depth and isinstance(value, Sequence)):
        return False
    # A row may be a list of millions of numbers. Checking the set of their types is much faster
    # than a call for each number.
    if not any(issubclass(kind, np.ma.MaskedArray | Sequence) for kind in set(map(type, value))):
        return False
    return any(_has_masked(part, depth - 1) for part in value)


def _key(name: str, key: object) -> Key:
    """A dict's key as a plain str or int, which a message and a log can hold."""
    if isinstance(key, int | np.integer) and abs(int(key)) < 2**63:
        return int(key)
    if isinstance(key, str) and len(key) <= _LONGEST_KEY and storable(key) == key:
        return storable(key)  # `storable` also turns a subclass, such as numpy's, into a plain str.
    raise InputError(
        f"{name} has the key {short(repr(key), 40)}, and a key must be an integer, or a text of up "
        f"to {_LONGEST_KEY} characters"
    )


def _place(name: str, key: Key) -> str:
    """How a message names the entry `key` of the value `name`."""
    return name if key is None else f"{name}[{key!r}]"


def _rms(array: np.ndarray) -> float:
    """The rms of the magnitudes, also of numbers whose squares are too small for a float."""
    magnitudes = abs(array.astype(complex if array.dtype.kind == "c" else float).ravel())
    peak = float(magnitudes.max(initial=0.0))
    return peak * math.sqrt(np.mean((magnitudes / peak) ** 2)) if peak else 0.0


def _require_alike(own: dict[Key, Entry], name: str, first: dict[Key, Entry], other: str) -> None:
    """Raise InputError unless the node `name` has the keys and shapes of the node `other`."""
    if (None in own) != (None in first):
        plain, keyed = (name, other) if None in own else (other, name)
        raise InputError(f"{keyed} is a dict and {plain} is not; all nodes must give the same kind")
    for key in (*first, *own):
        if (key in own) != (key in first):
            has, lacks = (name, other) if key in own else (other, name)
            raise InputError(f"{lacks} lacks the key {key!r}, which {has} has")
        if own[key].shape != first[key].shape:
            raise InputError(
                f"{_place(name, key)} has the shape {list(own[key].shape)}, and "
                f"{_place(other, key)} has {list(first[key].shape)}"
            )


def reals_per_number(is_complex: bool) -> int:
    """Give how many real numbers are sent for each element of a vector."""
    return 2 if is_complex else 1
