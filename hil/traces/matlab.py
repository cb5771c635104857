"""Numeric arrays out of .mat files.

The readers of scipy and HDF5 are C code that a damaged file can crash or hang, so they run in a
child process, which is this module run as a script.
"""

import io
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.traces.stored import Shape, choose, damage_reported, is_numeric, joined
from testbed.errors import InputError

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_CLASSES = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_MOST_DEPTH = 8  # of structs in structs
_LEAST_PATIENCE = 30.0  # s
_SLOWEST_READ = 2e6  # bytes a second


def read_mat(path: Path, variable: str | None) -> NDArray[Any]:
    """The array with the shape that MATLAB shows."""
    command = [sys.executable, "-P", "-m", __name__, str(path), *([variable] if variable else [])]
    try:
        child = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_LEAST_PATIENCE + path.stat().st_size / _SLOWEST_READ,
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])},
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: not a readable .mat file: reading it did not end") from None
    if child.returncode == InputError.exit_status:
        raise InputError(child.stdout.decode(errors="replace"))
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{path}: not a readable .mat file: {cause or 'it crashed the reader'}")
    return np.load(io.BytesIO(child.stdout), allow_pickle=False)


def read_here(path: Path, variable: str | None) -> NDArray[Any]:
    """What the child does."""
    with damage_reported(path, ".mat"):
        with path.open("rb") as file:
            start = file.read(520)
        is_hdf5 = HDF5_MARK in (start[:8], start[512:])
        return _read_v73(path, variable) if is_hdf5 else _read_v5(path, variable)


def _read_v5(path: Path, variable: str | None) -> NDArray[Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        listing = whosmat(file)
        shapes = {name: shape if kind in _CLASSES else None for name, shape, kind in listing}
        inner: dict[str, NDArray[Any]] = {}
        for name, _, kind in listing:
            if kind in ("struct", "cell") and (variable or name).startswith(name):
                inner.update(_nested(name, loadmat(file, variable_names=[name])[name]))
        name = choose(shapes | {name: array.shape for name, array in inner.items()}, variable, path)
        return inner[name] if name in inner else loadmat(file, variable_names=[name])[name]


def _nested(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """The numeric arrays in a struct or a cell, as scipy gives them."""
    if type(value) is not np.ndarray:  # an object, a function or a sparse matrix
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names:
        for count, entry in enumerate(value.ravel("F"), 1):
            stem = name if value.size == 1 else f"{name}({count})"
            for field in value.dtype.names:
                yield from _nested(f"{stem}.{field}", entry[field])
    elif value.dtype.hasobject:
        for count, entry in enumerate(value.ravel("F"), 1):
            yield from _nested(f"{name}{{{count}}}", entry)


def _read_v73(path: Path, variable: str | None) -> NDArray[Any]:
    import h5py

    def members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key in group:
            # Links and external storage would make us open other files.
            is_here = isinstance(group.get(key, getlink=True), h5py.HardLink)
            data: Any = group[key] if is_here else None
            if not key.startswith("#"):  # MATLAB's own
                yield prefix + key, data
                is_group = isinstance(data, h5py.Group) and "MATLAB_sparse" not in data.attrs
                if is_group and prefix.count(".") < _MOST_DEPTH:
                    yield from members(data, f"{prefix}{key}.")

    def shape(data: Any) -> Shape | None:
        if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
            return None
        kind = np.asarray(data.attrs.get("MATLAB_class", "double")).astype(str).item()
        is_plain = kind in _CLASSES and is_numeric(data.dtype) and "MATLAB_empty" not in data.attrs
        return data.shape[::-1] if is_plain else None

    with h5py.File(path, "r", locking=False) as file:
        found = dict(members(file, ""))
        name = choose({name: shape(data) for name, data in found.items()}, variable, path)
        return joined(np.asarray(found[name])).T  # MATLAB stores columns first


def _serve(path: str, variable: str | None = None) -> int:
    try:
        array = read_here(Path(path), variable)
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        return error.exit_status
    data = io.BytesIO()
    np.save(data, array, allow_pickle=False)
    sys.stdout.buffer.write(data.getbuffer())
    return 0


if __name__ == "__main__":
    sys.exit(_serve(*sys.argv[1:]))
