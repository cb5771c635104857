"""Reads arrays from .npy and .npz files, and chooses among the arrays of any file that has
several.
"""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.experiment.keys import not_among
from testbed.inputs.text import FORMATS, listed, shown

MOST_VALUES = 2**27
EXPORTED = "channel"  # the array of `testbed export` that is read unless another is named
_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_NESTING = ".({"
Shape = tuple[int, ...]


@contextmanager
def damage_reported(path: Path, what: str) -> Iterator[None]:
    """Turn any error raised inside this `with` block into an InputError that calls `path`
    unreadable.

    Python warnings are muted inside the block.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: not a readable {what} file: {shown(str(error))}") from None


def read_npy(path: Path) -> NDArray[Any]:
    with damage_reported(path, ".npy"), path.open("rb") as file:
        return _read_array(file, path)


def read_npz(path: Path, variable: str | None) -> NDArray[Any]:
    with damage_reported(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError(f"{path}: a zip archive with no arrays; {FORMATS}")
        shapes: dict[str, Shape | None] = {}
        for member in members:
            with archive.open(member) as file:
                shape, dtype = _header(file)
            shapes[member.removesuffix(".npy")] = shape if is_numeric(dtype) else None
        with archive.open(choose(shapes, variable, path) + ".npy") as file:
            return _read_array(file, path)


def choose(shapes: dict[str, Shape | None], variable: str | None, path: Path) -> str:
    """Give the name of the array to read from a file: `variable`, or with None the one most likely
    to hold the channels.

    `shapes` has each variable's shape, or None if it is not a plain numeric array. An array in a
    struct or a cell is named as in MATLAB: `c.coeff`, `c(2).coeff`, `c{1}`.
    """
    arrays = {name: shape for name, shape in shapes.items() if shape is not None}
    parts = tuple(f"{variable}{mark}" for mark in _NESTING)
    if variable and (inner := {n: shape for n, shape in arrays.items() if n.startswith(parts)}):
        arrays, variable = (arrays, variable) if variable in arrays else (inner, None)
    if not arrays and variable not in shapes:
        held = f", only {listed(list(shapes))}" if shapes else ""
        raise InputError(f"{path}: holds no plain numeric array{held}; objects are not read")
    if variable is None:
        vectors = [name for name, shape in arrays.items() if math.prod(shape) > 1]
        matrices = [name for name in vectors if math.prod(arrays[name]) > max(arrays[name])]
        outer = [name for name in vectors if not set(name) & set(_NESTING)]
        matrices = [name for name in matrices if name in outer] or outer + matrices
        likely = [EXPORTED] if EXPORTED in vectors else matrices or vectors or list(arrays)
        if len(likely) > 1:
            held = ", ".join(f"{shown(name)} {list(arrays[name])}" for name in likely[:12])
            raise InputError(f"{path}: holds {held}; choose one with --channel-variable")
        variable = likely[0]
    if variable not in shapes:
        names = filter(str.isprintable, arrays)
        raise InputError(
            f"{path}: --channel-variable {not_among(variable, names, 'among its arrays')}"
        )
    if variable not in arrays:
        raise InputError(f"{path}: --channel-variable {shown(variable)} is no plain numeric array")
    _check_size(arrays[variable], path)
    return variable


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether `dtype` is numeric, or is a pair of numeric fields such as `real` and `imag`."""
    if tuple(map(str.lower, dtype.names or ())) in _FIELDS:
        return dtype[0].kind in "iuf" and dtype[1].kind in "iuf"
    return dtype.kind in "iufc"


def joined(array: NDArray[Any]) -> NDArray[Any]:
    """The array with any `real` and `imag` fields made into complex numbers."""
    if not array.dtype.names:
        return array
    values = array[array.dtype.names[0]].astype(np.complex128)
    values.imag = array[array.dtype.names[1]]
    return values


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read_array(file: IO[bytes], path: Path) -> NDArray[Any]:
    shape, dtype = _header(file)
    if not is_numeric(dtype):
        what = "Python objects, which are never unpickled" if dtype.hasobject else shown(str(dtype))
        raise InputError(f"{path}: holds {what}; save a plain numeric array")
    _check_size(shape, path)
    file.seek(0)
    return joined(npy.read_array(file, allow_pickle=False))


def _check_size(shape: Shape, path: Path) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"{path}: an array {list(shape)} is over the limit of {MOST_VALUES} values"
        )
