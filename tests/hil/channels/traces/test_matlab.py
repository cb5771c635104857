"""What MATLAB and Octave save besides a plain matrix."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from hil.channels.traces.arrays import take_array
from hil.channels.traces.matlab import read_here
from testbed.errors import InputError
from testbed.experiment.schema import Channels

H = np.array([[0.3 + 0.1j, -2j], [1.5, 4e-3 - 1j], [7, 8 + 9j]])
MATRIX = "# rows: 3\n# columns: 2\n (0.3,0.1) (0,-2)\n (1.5,0) (0.004,-1)\n (7,0) (8,9)\n\n\n"
OCTAVE = f"# Created by Octave 7.3.0\n# name: H\n# type: complex matrix\n{MATRIX}"
STRUCT = f"""# Created by Octave 7.3.0
# name: note
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: complex matrix
{MATRIX}
# name: c
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: site
# type: string
# elements: 1
# length: 4
roof

# name: coeff
# type: float complex matrix
# ndims: 3
 1 3 2
 (0.3,0.1)\n (1.5,0)\n (7,0)\n (0,-2)\n (0.004,-1)\n (8,9)

# name: fs
# type: scalar
1000
"""


@pytest.fixture
def read(tmp_path):
    def read(text, name="h.mat", **options):
        (tmp_path / name).write_bytes(text.encode("latin-1"))
        return take_array(Channels(trace=str(tmp_path / name), **options), ["a", "b"]).values

    return read


def test_octaves_text(read):
    assert np.array_equal(read(OCTAVE), H)
    assert np.array_equal(read(OCTAVE.replace("\n", "\r\n"), "h.txt"), H)
    for variable in (None, "c", "c.coeff"):
        assert np.array_equal(read(STRUCT, variable=variable), H)
    assert np.array_equal(
        read("   1.5000000e+00  -2.0e+00\n   3.0e+00   4.0e+00\n"), [[1.5, -2], [3, 4]]
    )


@pytest.mark.parametrize("text", [OCTAVE[:-12], STRUCT[:290], "Octave-1-L\0\1", "\x1f\x8b\x08"])
def test_what_cannot_be_read_of_octaves_is_told_the_cure(read, text):
    with pytest.raises(InputError, match="save -v7"):
        read(text)


def test_a_matrix_in_a_struct_or_a_cell(tmp_path):
    path, cell = tmp_path / "h.mat", np.empty(2, object)
    cell[:] = [2 * H, "text"]
    savemat(path, {"c": {"name": "roof", "coeff": H, "delay": np.arange(3)}, "fs": 1e3})
    for variable in (None, "c", "c.coeff"):
        assert np.array_equal(read_here(path, variable), H)
    with pytest.raises(InputError, match=r"among its arrays: .*c\.coeff"):
        read_here(path, "coeff")
    savemat(path, {"a": {"b": {"h": H}}, "runs": cell})
    assert np.array_equal(read_here(path, "runs{1}"), 2 * H)
    with pytest.raises(InputError, match=r"'a\.b\.h' \[3, 2\], 'runs\{1\}'"):
        read_here(path, None)


def test_a_struct_in_version_7_3(tmp_path):
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=512) as file:
        file["c/coeff"] = H.T.copy().view([("real", float), ("imag", float)])
        file["#refs#/a"] = np.ones((4, 4))
        file["c/itself"] = file["c"]
    assert np.array_equal(read_here(tmp_path / "h.mat", "c.coeff"), H)


@pytest.mark.parametrize("head", ["minute,h1,h2\n", "Probe,h1,h2\n", ""])
def test_a_column_of_times_is_no_channel(read, head):
    values = np.random.default_rng(0).normal(size=(20, 2))
    rows = "".join(f"{n},{a},{b}\n" for n, (a, b) in enumerate(values.tolist()))
    assert np.array_equal(read(head + rows, "h.csv"), values)
    if "Probe" not in head:
        with pytest.raises(InputError, match="has 20 rows of 1 channels"):
            read("\n".join(line.rpartition(",")[0] for line in (head + rows).split()), "h.csv")


def test_the_columns_and_rows_that_were_taken_are_told(tmp_path):
    (tmp_path / "h.csv").write_text("time,b,a_re,a_im\n0,1.5,2,3\n1,4,5,6\n")
    taken = take_array(Channels(trace=str(tmp_path / "h.csv")), ["a", "b"])
    assert taken.summary.endswith("took channels from columns 'a_re' + j 'a_im', 'b', 2 rows")
