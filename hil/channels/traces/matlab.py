"""Reads numeric arrays from .mat, HDF5 and NetCDF files.

The libraries that read them are C code that a damaged file can crash or hang, so they run in a
child process, which is this module run as a script.
"""

import io
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.channels.traces.netcdf import CONVENTIONS, unpacked
from hil.channels.traces.stored import Shape, choose, damage_reported, is_numeric, joined
from testbed.errors import InputError
from testbed.inputs.headers import part_of

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_LEAST_PATIENCE = 30.0  # the shortest time limit in s for reading a .mat, HDF5 or NetCDF file
_SLOWEST_READ = 2e6  # bytes a second: the slowest reading that a file's time limit allows for
_MATLAB_CLASSES = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_MOST_DEPTH = 8  # the deepest nesting of HDF5 groups that is searched
# NetCDF has no complex type. A last dimension of size two with one of these names holds the real
# and imaginary parts.
_PARTS = ("complex", "ri", "reim")
# A NetCDF-3 file is read from memory with this many bytes of padding after it, because netCDF4
# reads past the end of a short header.
_PADDING = 2**16


def format_of(path: Path) -> str | None:
    """Give ".mat", "HDF5" or "NetCDF" according to the file's first bytes, or None for any other
    file.
    """
    with path.open("rb") as file:
        start = file.read(8200)
    if start.startswith((b"MATLAB 5.0 M", b"MATLAB 7.3 M")):
        return ".mat"
    if _is_hdf5(start):
        return "HDF5"
    return "NetCDF" if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) else None


def _is_hdf5(start: bytes) -> bool:
    """Whether the HDF5 signature is at the file's start, or after a user block."""
    return any(start.startswith(_HDF5_MARK, at) for at in (0, 512, 1024, 2048, 4096, 8192))


def read_mat(path: Path, variable: str | None) -> NDArray[Any]:
    """Read an array from a .mat, HDF5 or NetCDF file, in a child process.

    The array has the shape that the program which wrote it would show.
    """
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
    """Read an array from a .mat, HDF5 or NetCDF file in this process.

    `read_mat`'s child calls this.
    """
    with damage_reported(path, kind := format_of(path) or ".mat"):
        if kind == "NetCDF":
            return _read_netcdf3(path, variable)
        with path.open("rb") as file:
            is_hdf5 = _is_hdf5(file.read(8200))
        is_matlab = ".mat" in (kind, path.suffix.lower())
        return _read_hdf5(path, variable, is_matlab) if is_hdf5 else _read_v5(path, variable)


def _read_v5(path: Path, variable: str | None) -> NDArray[Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        listing = whosmat(file)
        shapes = {name: shape if kind in _MATLAB_CLASSES else None for name, shape, kind in listing}
        inner: dict[str, NDArray[Any]] = {}
        for name, _, kind in listing:
            if kind in ("struct", "cell") and (variable or name).startswith(name):
                inner.update(_nested(name, loadmat(file, variable_names=[name])[name]))
        name = choose(shapes | {name: array.shape for name, array in inner.items()}, variable, path)
        return inner[name] if name in inner else loadmat(file, variable_names=[name])[name]


def _nested(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the name and the value of each numeric array inside a MATLAB struct or cell that scipy
    has loaded.
    """
    # MATLAB's objects, functions and sparse matrices are skipped.
    if type(value) is not np.ndarray:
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


def _read_hdf5(path: Path, variable: str | None, is_matlab: bool) -> NDArray[Any]:
    """Read an array from an HDF5 file.

    An array that MATLAB wrote is transposed, to the shape that MATLAB shows.
    """
    import h5py

    def members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key in group:
            # HDF5's soft and external links are not followed, because they could make h5py open
            # other files.
            is_here = isinstance(group.get(key, getlink=True), h5py.HardLink)
            data: Any = group[key] if is_here else None
            if not key.startswith("#"):  # Names that start with # are MATLAB's internal groups.
                yield prefix + key, data
                is_group = isinstance(data, h5py.Group) and "MATLAB_sparse" not in data.attrs
                if is_group and prefix.count(".") < _MOST_DEPTH:
                    yield from members(data, f"{prefix}{key}.")

    def shape(data: Any) -> Shape | None:
        if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
            return None
        kind = np.asarray(data.attrs.get("MATLAB_class", "double")).astype(str).item()
        is_plain = kind in _MATLAB_CLASSES and "MATLAB_empty" not in data.attrs
        if not is_plain or not is_numeric(data.dtype) or data.is_scale or data.shape is None:
            return None
        return data.shape[::-1] if is_matlab else data.shape

    def values(data: Any) -> NDArray[Any]:
        if is_matlab:
            return joined(np.asarray(data)).T
        scales = data.dims[data.ndim - 1].values() if data.ndim else []
        last = scales[0].name.rpartition("/")[2] if scales else ""
        is_netcdf = "_NCProperties" in file.attrs or "_Netcdf4Dimid" in data.attrs
        has_fill = data.dtype.kind != "V" and data.fillvalue != 0
        return _values(np.asarray(data), data.attrs, last, is_netcdf or has_fill)

    with h5py.File(path, "r", locking=False) as file:
        found = dict(members(file, ""))
        shapes = {name: shape(data) for name, data in found.items()}
        # In an HDF5 file that MATLAB did not write, nested names are joined with "/" and not ".".
        # `choose` then gives no preference to top-level arrays, as it does over those in MATLAB's
        # structs.
        if not is_matlab:
            found = {name.replace(".", "/"): data for name, data in found.items()}
            shapes = {name.replace(".", "/"): each for name, each in shapes.items()}
            variable = variable and variable.strip("/").replace(".", "/")
        return _whole([values(found[name]) for name in _chosen(shapes, variable, path)])


def _read_netcdf3(path: Path, variable: str | None) -> NDArray[Any]:
    from netCDF4 import Dataset

    def read(padding: bytes) -> NDArray[Any]:
        with Dataset("trace", memory=path.read_bytes() + padding * _PADDING) as file:
            file.set_auto_maskandscale(False)
            shapes = {
                k: x.shape if is_numeric(x.dtype) else None for k, x in file.variables.items()
            }
            parts = [file.variables[name] for name in _chosen(shapes, variable, path)]
            return _whole([_values(x[...], vars(x), "".join(x.dimensions[-1:])) for x in parts])

    # netCDF4 does not notice that a file is cut short. The file is therefore read twice, with
    # different padding after it, and the values differ if the padding was read.
    with suppress(RuntimeError):
        if np.array_equal(values := read(b"\0"), read(b"\1"), equal_nan=True):
            return values
    raise ValueError("it is cut short")


def _chosen(shapes: dict[str, Shape | None], variable: str | None, path: Path) -> list[str]:
    """Give the name of the array to read, or the two names of its real and imaginary parts, such as
    `h_re` and `h_im`."""
    parts = {part_of(name.replace("/", "_")): name for name, shape in shapes.items() if shape}
    pairs: dict[str, list[str]] = {}
    for stem, part in filter(None, parts):
        real, imag = parts[stem, part], parts.get((stem, {"real": "imag", "i": "q"}.get(part, "")))
        if imag and shapes[real] == shapes[imag] and variable not in (real, imag):
            name = real[: len(stem)] if real.replace("/", "_").startswith(stem) else stem
            pairs[name or real] = [real, imag]
    pairs = {name: pair for name, pair in pairs.items() if not shapes.get(name) or name in pair}
    halves = {name for pair in pairs.values() for name in pair}
    whole = {name: shape for name, shape in shapes.items() if name not in halves}
    name = choose(whole | {name: shapes[pair[0]] for name, pair in pairs.items()}, variable, path)
    return pairs.get(name, [name])


def _whole(parts: list[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def _values(
    stored: NDArray[Any], attributes: Mapping[str, Any], last: str, is_netcdf: bool = True
) -> NDArray[Any]:
    """Turn the numbers stored in an HDF5 or NetCDF variable into real or complex values, with NaN
    for those marked as missing.

    `last` is the name of the variable's last axis.
    """
    array = joined(stored)
    if array.size > 1 and (is_netcdf or any(name in attributes for name in CONVENTIONS)):
        # In complex data, NetCDF's `add_offset` is added only to the real part, because it is a
        # real number.
        if np.iscomplexobj(array):
            imag = unpacked(array.imag, {**attributes, "add_offset": 0})
            return unpacked(array.real, attributes) + 1j * imag
        array = unpacked(array, attributes)
    is_split = last.lower().strip("_") in _PARTS and array.shape[-1] == 2
    return array[..., 0] + 1j * array[..., 1] if is_split else array


if __name__ == "__main__":
    sys.exit(_serve(*sys.argv[1:]))
