"""NetCDF files in each format and packing, against values that are worked out here."""

import h5py
import numpy as np
import pytest
from netCDF4 import Dataset
from numpy.testing import assert_array_equal

from hil.channels.traces.arrays import take_array
from hil.channels.traces.matlab import read_here
from testbed.errors import InputError
from testbed.experiment.schema import Channels

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
COUNTS = np.arange(120).reshape(30, 4)


@pytest.fixture(params=FORMATS)
def saved(request, tmp_path):
    def save(stored, kind, rows=30, **attributes):
        with Dataset(tmp_path / "h.nc", "w", format=request.param) as file:
            axes = file.createDimension("time", rows), file.createDimension("node", 4)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable("h", kind, axes, fill_value=fill)
            variable[:30] = stored.astype(kind)
            variable.setncatts(attributes)
        return tmp_path / "h.nc"

    return save


@pytest.mark.parametrize("kind", ["i1", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("more", [{}, {"_FillValue": -5}, {"_Unsigned": "true"}], ids=str)
def test_rows_that_were_never_written_are_absent(saved, kind, more):
    values = read_here(saved(COUNTS, kind, 40, scale_factor=0.5, add_offset=1.0, **more), None)
    assert_array_equal(values[:30], COUNTS / 2 + 1)
    assert np.isnan(values[30:]).all()


@pytest.mark.parametrize(
    ("kind", "meant", "attributes", "wanted"),
    [
        ("i1", COUNTS + 100, {"_Unsigned": "true", "scale_factor": 0.25}, COUNTS / 4 + 25),
        ("i2", COUNTS * 500, {"_Unsigned": "TRUE"}, COUNTS * 500),
        ("i1", COUNTS - 127, {}, COUNTS - 127),
        ("i2", COUNTS - 32767, {"_FillValue": -32768}, COUNTS - 32767),
        ("i2", COUNTS, {"scale_factor": np.int16(1000)}, COUNTS * 1000),
        ("i2", COUNTS, {"missing_value": 1e20, "valid_max": np.int32(65536)}, COUNTS),
    ],
)
def test_packed_values_are_unpacked(saved, kind, meant, attributes, wanted):
    assert_array_equal(read_here(saved(meant, kind, **attributes), None), wanted)


@pytest.mark.parametrize(
    ("kind", "meant", "attributes"),
    [
        ("i2", COUNTS, {"valid_range": np.int16([1, 118]), "scale_factor": 0.01}),
        ("i2", COUNTS, {"valid_range": [0.01, 1.18], "scale_factor": 0.01}),
        ("i2", COUNTS, {"valid_range": [1.0, 118.0], "scale_factor": 1e-5}),
        ("i4", COUNTS, {"valid_min": 1, "valid_max": 118}),
        ("i2", COUNTS, {"missing_value": [0.0, 119.0], "add_offset": 3.0}),
        ("f4", COUNTS / 10, {"_FillValue": 0, "missing_value": 11.9}),
        ("f4", COUNTS / 10, {"valid_range": [0.1, 11.8]}),
        ("i1", COUNTS + 100, {"_Unsigned": "true", "valid_range": np.int16([101, 218])}),
        ("i1", COUNTS + 100, {"_Unsigned": "true", "valid_range": np.int8([101, -38])}),
        ("i1", COUNTS + 136, {"_Unsigned": "true", "_FillValue": -1, "valid_min": np.int16(137)}),
    ],
)
def test_missing_and_invalid_values_are_absent(saved, kind, meant, attributes):
    values = read_here(saved(meant, kind, **attributes), None)
    assert np.flatnonzero(np.isnan(values)).tolist() == [0, 119]


@pytest.mark.parametrize("lost", [4, 200])
def test_a_file_that_is_cut_short_is_refused(saved, lost):
    path = saved(COUNTS, "i2")
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="not a readable"):
        read_here(path, None)


@pytest.mark.parametrize("saved", ["NETCDF4"], indirect=True)
def test_an_absent_value_is_refused_with_its_place(saved):
    with pytest.raises(InputError, match=r"row 30, column 0 .* unwritten"):
        take_array(Channels(trace=str(saved(COUNTS, "u2", 40))), list("abcd"))


def test_a_compound_has_a_compound_fill(tmp_path):
    pairs = COUNTS.astype("f4").view([("real", "f4"), ("imag", "f4")])
    with h5py.File(tmp_path / "h.nc", "w") as file:
        file["h"] = pairs
        file["h"].attrs["_FillValue"] = pairs[0, :1]
    values = read_here(tmp_path / "h.nc", None).ravel()
    assert np.isnan(values[0])
    assert_array_equal(values[1:], COUNTS.astype(float).view(complex).ravel()[1:])


def test_plain_hdf5_has_no_default_fill(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["h"] = (65535 - COUNTS).astype(">u2")
    assert_array_equal(read_here(tmp_path / "h.h5", None), 65535 - COUNTS)
