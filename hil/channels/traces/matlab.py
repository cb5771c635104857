"""Numeric arrays out of .mat, HDF5 and NetCDF files.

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

from hil.channels.traces.hdf5 import MATLAB_CLASSES, read_hdf5, read_netcdf3
from hil.channels.traces.stored import choose, damage_reported
from testbed.errors import InputError

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_LEAST_PATIENCE = 30.0  # s
_SLOWEST_READ = 2e6  # bytes a second


def format_of(path: Path) -> str | None:
    """The name of the file's format by its first bytes, if it is one that this module reads."""
    with path.open("rb") as file:
        start = file.read(8200)
    if start.startswith((b"MATLAB 5.0 M", b"MATLAB 7.3 M")):
        return ".mat"
    if _is_hdf5(start):
        return "HDF5"
    return "NetCDF" if start.startswith((b"CDF\x01", b"CDF\x02")) else None


def _is_hdf5(start: bytes) -> bool:
    """The mark may follow a block of the user's own."""
    return any(start.startswith(_HDF5_MARK, at) for at in (0, 512, 1024, 2048, 4096, 8192))


def read_mat(path: Path, variable: str | None) -> NDArray[Any]:
    """The array with the shape that the program that wrote it shows."""
    unreadable = f"{path}: not a readable {format_of(path) or '.mat'} file"
    command = [sys.executable, "-P", "-m", __name__, str(path), *([variable] if variable else [])]
    try:
        child = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_LEAST_PATIENCE + path.stat().st_size / _SLOWEST_READ,
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])},
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{unreadable}: reading it did not end") from None
    if child.returncode == InputError.exit_status:
        raise InputError(child.stdout.decode(errors="replace"))
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{unreadable}: {cause or 'it crashed the reader'}")
    return np.load(io.BytesIO(child.stdout), allow_pickle=False)


def read_here(path: Path, variable: str | None) -> NDArray[Any]:
    """What the child does."""
    with damage_reported(path, kind := format_of(path) or ".mat"):
        if kind == "NetCDF":
            return read_netcdf3(path, variable)
        with path.open("rb") as file:
            is_hdf5 = _is_hdf5(file.read(8200))
        is_matlab = ".mat" in (kind, path.suffix.lower())
        return read_hdf5(path, variable, is_matlab) if is_hdf5 else _read_v5(path, variable)


def _read_v5(path: Path, variable: str | None) -> NDArray[Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        listing = whosmat(file)
        shapes = {name: shape if kind in MATLAB_CLASSES else None for name, shape, kind in listing}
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
