"""Numeric arrays out of HDF5 and NetCDF files. Only the child process of `matlab` calls this."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.channels.traces.stored import Shape, choose, is_numeric, joined
from testbed.inputs.headers import part_of

MATLAB_CLASSES = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_MOST_DEPTH = 8  # of groups in groups
_PARTS = ("complex", "ri", "reim")  # NetCDF has no complex type, and so a last dimension of two.
_UNWRITTEN = 9.96e36  # What was never written is a little above this in a NetCDF file.


def read_hdf5(path: Path, variable: str | None, is_matlab: bool) -> NDArray[Any]:
    """MATLAB stores columns first, so its arrays are turned to the shape that it shows."""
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
        is_plain = kind in MATLAB_CLASSES and "MATLAB_empty" not in data.attrs
        if not is_plain or not is_numeric(data.dtype) or data.is_scale or data.shape is None:
            return None
        return data.shape[::-1] if is_matlab else data.shape

    def values(data: Any) -> NDArray[Any]:
        if is_matlab:
            return joined(np.asarray(data)).T
        scales = data.dims[data.ndim - 1].values() if data.ndim else []
        last = scales[0].name.rpartition("/")[2] if scales else ""
        return _unpacked(joined(np.asarray(data)), data.attrs, last)

    with h5py.File(path, "r", locking=False) as file:
        found = dict(members(file, ""))
        shapes = {name: shape(data) for name, data in found.items()}
        if not is_matlab:  # Groups only order a file, so none of its arrays is the outer one.
            found = {name.replace(".", "/"): data for name, data in found.items()}
            shapes = {name.replace(".", "/"): each for name, each in shapes.items()}
            variable = variable and variable.strip("/").replace(".", "/")
        return _whole([values(found[name]) for name in _chosen(shapes, variable, path)])


def read_netcdf3(path: Path, variable: str | None) -> NDArray[Any]:
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=False) as file:
        found = file.variables
        shapes = {name: x.shape if is_numeric(x.data.dtype) else None for name, x in found.items()}
        parts = [found[name] for name in _chosen(shapes, variable, path)]
        return _whole([_unpacked(x.data, vars(x), "".join(x.dimensions[-1:])) for x in parts])


def _chosen(shapes: dict[str, Shape | None], variable: str | None, path: Path) -> list[str]:
    """One array, or two that are named as its parts, such as `h_re` and `h_im`."""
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


def _unpacked(array: NDArray[Any], attributes: Mapping[str, Any], last: str) -> NDArray[Any]:
    """With NetCDF's conventions applied. `last` names the last dimension."""
    fills = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    if not np.iscomplexobj(array):
        is_absent = np.isin(array, np.hstack([[], *fills])) | (array.astype(float) > _UNWRITTEN)
        array = np.where(is_absent, np.nan, array.astype(float))
    array = array * np.ravel(attributes.get("scale_factor", 1))[0]
    array = array + np.ravel(attributes.get("add_offset", 0))[0]
    is_split = last.lower().strip("_") in _PARTS and array.shape[-1] == 2
    return array[..., 0] + 1j * array[..., 1] if is_split else array
