"""NetCDF's conventions for packed and absent values, which the netCDF4 library applies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.channels.traces.stored import joined
from testbed.arrays import Real

_SCALING = ("scale_factor", "add_offset")
_MASKING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
CONVENTIONS = (*_SCALING, *_MASKING, "_Unsigned")


def unpacked(stored: NDArray[Any], attributes: Mapping[str, Any]) -> Real:
    """Apply a NetCDF variable's scale, offset and missing-value `attributes` to its `stored`
    numbers. Give the values as floats, with NaN where one is missing.

    netCDF4 does the work, on a copy in memory whose attributes have corrected types. On the
    original it would ignore an attribute whose type differs from the variable's, and scale in the
    type of `scale_factor`, which may overflow.
    """
    import netCDF4

    kind: Any = np.dtype(float if stored.dtype.kind == "f" else stored.dtype.name)
    mended = _mended(attributes, stored.dtype)
    fill = mended.pop("_FillValue", [False])[0]
    with netCDF4.Dataset("copy", "w", format="NETCDF3_64BIT_DATA", memory=1) as copy:
        axis = copy.createDimension("values", stored.size)
        variable = copy.createVariable("h", kind, (axis,), fill_value=fill)
        variable[:] = stored.ravel()
        variable.setncatts(mended)
        values = np.ma.filled(variable[:].astype(float), np.nan).reshape(len(stored), -1)
    if fill is False:
        # In a variable of bytes, the default fill value is also an ordinary value, so netCDF4 does
        # not mask it. A whole row or column of that value is taken as never written.
        is_fill = stored.reshape(values.shape) == netCDF4.default_fillvals[kind.str[1:]]
        values[is_fill.all(axis=0) | is_fill.all(axis=1, keepdims=True)] = np.nan
    return values.reshape(stored.shape)


def _mended(attributes: Mapping[str, Any], kind: np.dtype[Any]) -> dict[str, Any]:
    """Give a NetCDF variable's scaling and missing-value attributes, converted to the types that
    netCDF4 needs for stored numbers of type `kind`.
    """
    given = {name: np.ravel(attributes[name]) for name in CONVENTIONS if name in attributes}
    mended: dict[str, Any] = {name: float(given[name][0]) for name in _SCALING if name in given}
    meant = kind
    if kind.kind == "i" and "true" in str(given.get("_Unsigned")).lower():
        mended["_Unsigned"], meant = "true", np.dtype(f"u{kind.itemsize}")
    for name in given.keys() & _MASKING:
        value = joined(given[name]).real
        if kind.kind == "f":
            mended[name] = value.astype(kind).astype(float)
            continue
        least, most = np.iinfo(meant).min, np.iinfo(meant).max
        if value.dtype.name == kind.name:
            value = value.astype(meant)
        elif not name.startswith("valid"):
            value = value[(np.iinfo(kind).min <= value) & (value <= most) & (value % 1 == 0)]
        else:
            # A valid_min, valid_max or valid_range in floating point is taken to be in unpacked
            # units, if it fits the stored integer type once it is packed.
            packed = np.sort((value - mended.get("add_offset", 0)) / mended.get("scale_factor", 1))
            is_unpacked = value.dtype.kind == "f" and (abs(packed) <= most + 1).all()
            value = np.clip(packed.round() if is_unpacked else value.astype(float), least, most)
        if value.size:
            mended[name] = value.astype(np.int64).astype(kind.name)
    return mended
