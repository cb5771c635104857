"""Channels as instruments and other programs save them."""

import re
import shlex

import h5py
import numpy as np
import pytest
from openpyxl import Workbook
from scipy.io import netcdf_file
from typer.testing import CliRunner

import hil
from hil.channels.traces.arrays import take_array
from hil.channels.traces.matlab import read_here
from hil.cli import app
from testbed.errors import InputError
from testbed.experiment.schema import Channels

PARTS = np.random.default_rng(0).normal(size=(20, 10)).round(3)
H = PARTS.view(complex)
SWEEP = [f"{part}:p{k}" for k in range(5) for part in ("re", "im")]


def take(path, **options):
    return take_array(Channels(trace=str(path), **options), list("abcd"))


def saved(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%s", ";", header=";".join(header), comments="")
    return path


def pasted(path):
    """The channels that come of each piece of advice in the refusal of this file."""
    with pytest.raises(InputError) as caught:
        take(path)
    return [take(path, columns=x).values for x in re.findall("columns ([^`]+)`", str(caught.value))]


@pytest.mark.parametrize("axis", ["freq[Hz]", "Frequency (GHz)", "f_MHz", "Stimulus (Hz)", "f"])
@pytest.mark.parametrize("space", [np.linspace, np.geomspace])
def test_a_sweeps_frequency_is_no_channel(tmp_path, axis, space):
    path = saved(tmp_path / "x.csv", [axis, *SWEEP], space(1e6, 9e8, 20), PARTS)
    taken = take(path, columns="0-3")
    assert np.array_equal(taken.values, H[:, :4])
    assert "the rows are frequencies" in taken.warnings[0]
    path = saved(tmp_path / "x.csv", [axis, *SWEEP[:6]], space(1e6, 9e8, 20), PARTS[:, :6])
    for columns in (None, "0-3"):
        with pytest.raises(InputError, match="3 channels"):
            take(path, columns=columns)


def test_advice_on_columns_works_when_it_is_pasted(tmp_path):
    path, count = tmp_path / "x.csv", np.arange(20)
    assert np.array_equal(pasted(saved(path, ["pos", *SWEEP], count, PARTS)), [H[:, :4]])
    with pytest.raises(InputError, match=r"'pos' rises.* `--channel-columns 1-4`"):
        take(path, columns="0-3")
    three = saved(path, ["pos", *SWEEP[:6]], count, PARTS[:, :6])
    assert np.array_equal(pasted(three), [H[:, [0, 1, 2, 0]]])
    assert np.array_equal(pasted(saved(path, [], PARTS)), [H[:, :4]])
    assert np.array_equal(pasted(saved(path, [], count, PARTS)), [PARTS[:, :4], H[:, :4]])


@pytest.mark.parametrize(
    "cell", ["[ 0 18 -7 3 ]", '"[0, 18, -7, 3]"', "[0,18,-7,3]", '"0 18 -7 3"']
)
def test_a_cell_that_holds_a_list_is_named_as_the_cause(tmp_path, cell):
    rows = (f"CSI,{n},-50,{cell}" for n in range(20))
    (path := tmp_path / "x.csv").write_text("\n".join(["kind,seq,rssi,data", *rows]))
    for columns in (None, "0-3"):
        with pytest.raises(InputError, match="line 2: a cell holds a list"):
            take(path, columns=columns)


def test_a_file_is_told_by_its_first_bytes(tmp_path):
    with h5py.File(path := tmp_path / "x.csv", "w", userblock_size=1024) as file:
        file["run/csi"], file["time"] = H[:4, :4], np.arange(4.0)
    assert np.array_equal(take(path).values, H[:4, :4])
    assert np.array_equal(read_here(path, "/run/csi"), H[:4, :4])
    assert np.array_equal(take(saved(tmp_path / "x.npy", SWEEP[:8], PARTS[:, :8])).values, H[:, :4])
    book = Workbook()
    for row in [SWEEP[:8], *PARTS[:, :8].tolist()]:
        book.active.append(row)
    book.save(path)
    assert np.array_equal(take(path).values, H[:, :4])


def test_netcdfs_conventions_are_applied(tmp_path):
    counts = np.rint(PARTS * 1000).astype("i2").reshape(20, 5, 2)
    with h5py.File(path := tmp_path / "4.nc", "w") as file:
        file["h"], file["complex"] = counts, [0, 1]
        file["complex"].make_scale()
        file["h"].dims[2].attach_scale(file["complex"])
        file["h"].attrs.update(scale_factor=[1e-3], _FillValue=counts[3, 1, :1])
    values = read_here(path, None)
    assert np.isnan(values[3, 1])
    assert values[:3] == pytest.approx(H[:3])

    with netcdf_file(path := tmp_path / "3.nc", "w") as file:
        file.createDimension("time", 20)
        file.createDimension("node", 5)
        for name, part in (("h_real", H.real), ("h_imag", H.imag)):
            file.createVariable(name, "d", ("time", "node"))[:] = part
    for variable, wanted in ((None, H), ("h", H), ("h_imag", H.imag)):
        assert np.array_equal(read_here(path, variable), wanted)


def test_tiny_channels_on_model_get_a_scale_that_works(tmp_path):
    np.save(tmp_path / "h.npy", np.tile(H[:, :4], (20, 1)) * 1e-5)
    command = ["run", "--backend", "model", "--channels", f"{tmp_path}/h.npy", "--set", "steps=400"]
    CliRunner().invoke(app, [*command, "--out", f"{tmp_path}/weak"], catch_exceptions=False)
    weak = hil.open_run(tmp_path / "weak")
    advice = shlex.split(re.search("`(.+)`", weak.warnings[0])[1])
    CliRunner().invoke(
        app, [*command, *advice, "--out", f"{tmp_path}/good"], catch_exceptions=False
    )
    good = hil.open_run(tmp_path / "good")
    assert not good.warnings and good.summary["expected_mse"] < 0.2 < weak.summary["expected_mse"]
