import csv
import io
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

from hil.channels.traces.arrays import take_array
from hil.channels.traces.matlab import read_here
from testbed.errors import InputError
from testbed.experiment.schema import Channels

H = np.array([[1.5 + 2j, 0], [-0.25 - 1j, 1e6 + 0.5j], [3j, -4.5]])
PARTS = H.view(float)


def read(path, names=("a", "b"), **options):
    values = take_array(Channels(trace=str(path), **options), list(names)).values
    assert values.dtype == np.complex128
    return values


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        read(path, **options)
    assert str(caught.value).startswith(str(path))
    return str(caught.value)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traces")

    def saved(content, name=None):
        if isinstance(content, dict):
            np.savez(path := folder / "x.npz", **content)
        elif isinstance(content, np.ndarray):
            np.save(path := folder / "x.npy", content)
        else:
            path = folder / (name or "x.csv")
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved


def table(header, rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([header, *np.asarray(rows).tolist()])
    return text.getvalue()


def save_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["h"] = H.T.copy().view([("real", "f8"), ("imag", "f8")])
        file["h"].attrs["MATLAB_class"] = np.bytes_("double")
        file["label"] = np.ones((4, 2), "u2")
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
        file["elsewhere"] = h5py.ExternalLink(path.name, "h")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (H, {}),
        (np.asfortranarray(H).astype(">c8"), {}),
        (H[:, None, :], {}),
        (H.T, {"transpose": True}),
        (H / 4, {"scale": 4.0}),
        (np.c_[H[:, 1], [np.nan] * 3, H[:, 0]], {"columns": "2, 0"}),
        (np.repeat(H, 2, axis=1), {"columns": "0:4:2"}),
        (PARTS, {"columns": "0-3"}),
        ({"t": np.arange(3), "h": H, "rate": 1.0, "note": np.array([{}])}, {}),
        ({"gains": 2 * H, "channel": H}, {}),
        ({"true_channel": H, "channel": 2 * H}, {"variable": "true_channel"}),
        (table([], H), {}),
        (table([], H.T), {"transpose": True}),
        (table([0, 1], H), {}),
        (table(["", "B", "A"], np.c_[range(3), H[:, ::-1]]), {}),
        (table(["x", "y", "z"], H[:, [1, 1, 0]]), {"columns": "z,0"}),
        ("1.5+2i,0+0i\n-0.25-1i,1e+06+0.5i\n0+3i,-4.5+0i\n", {}),
        (table([], PARTS), {}),
        (table([], np.c_[range(3), PARTS]), {"columns": "1-4"}),
        (table(["Re(h1)", "Re(h2)", "Im(h1)", "Im(h2)"], np.c_[H.real, H.imag]), {}),
        (table(["I0", "Q0", "I1", "Q1"], PARTS, "\t"), {}),
        ("Roof\n\n" + table(["Real", "Imag"] * 2, PARTS, ";").replace(".", ","), {}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_form_gives_the_same_values(saved, content, options):
    assert np.array_equal(read(saved(content), **options), H)


def test_real_channels_and_a_single_node(saved):
    assert np.array_equal(read(saved(H[:, 0]), names="a"), H[:, :1])
    assert np.array_equal(read(saved(table(["time", 2, 1], [[0, 0.5, 3]])), "12"), [[3, 0.5]])
    assert np.array_equal(read(saved(table([], H.real))), H.real)


def test_an_exported_table(saved):
    names = ["no, 1_real", "Küche (i)"]
    header = ["time", "theta_real", "theta_imag", "erased"]
    for group in ("channel", "true_channel", "gains"):
        header += [f"{group}_{name}_{part}" for name in names for part in ("real", "imag")]
    unknown = np.full((3, 2), np.nan)
    path = saved(table(header, np.c_[range(3), unknown, [0] * 3, PARTS, 2 * PARTS, 3 * PARTS]))
    assert np.array_equal(read(path), H)
    assert np.array_equal(read(path, names[::-1]), H[:, ::-1])
    assert np.array_equal(read(path, variable="true_channel"), 2 * H)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (H.T, {}, "add --channel-transpose"),
        (H, {"transpose": True}, "leave out --channel-transpose"),
        (np.ones((9, 5), complex), {}, "--channel-columns 0-1"),
        (np.ones((9, 2, 2)), {}, "[9, 2, 2]"),
        (np.ones((0, 2)), {}, "[0, 2]"),
        (H * [1, np.nan], {}, "row 0, column 1 (from 0) is NaN"),
        (H, {"columns": "1-2"}, "not within its columns, 0-1"),
        (H, {"columns": "0"}, "picks 1 columns for 2 nodes"),
        (H, {"columns": "a,b"}, "not a number"),
        (H, {"variable": "h"}, "leave --channel-variable out"),
        (H, {"scale": 1e308}, "--channel-scale"),
        (np.array([[{}, {}]]), {}, "never unpickled"),
        ({"h1": H, "h2": H}, {}, "choose one with --channel-variable"),
        ({"csi": H}, {"variable": "CSI"}, "did you mean csi?"),
        ("a,b\n1.5,2\n3,NaN\n", {}, "line 3, column 'b'"),
        ("0.5+1i,1.25 2i\n1+2i,3+4i\n1+2i,3+4i\n", {}, "line 1, column 1"),
        ("b,c\n1.5,2\n", {}, "--channel-columns"),
        ("a_re,a_im,b_re\n1.5,2,3\n", {}, "no imaginary part"),
        (table([], PARTS), {"columns": "1,0"}, "half of a complex one"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_doubtful_array_names_the_cause_and_the_option(saved, content, options, words):
    assert words in refusal(saved(content), **options)


def test_a_huge_shape_is_refused_before_it_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive, archive.open("h.npy", "w") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**11, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "over the limit" in refusal(tmp_path / "x.npz")


def test_matlab_files(tmp_path):
    savemat(tmp_path / "5.mat", {"t": np.arange(3), "h": H, "s": {"a": 1}}, do_compression=True)
    save_v73(tmp_path / "73.mat")
    assert np.array_equal(read_here(tmp_path / "5.mat", None), H)
    assert np.array_equal(read(tmp_path / "73.mat"), H)
    assert "no plain numeric array" in refusal(tmp_path / "73.mat", variable="elsewhere")


def test_a_matlab_file_that_could_crash_scipy_gets_a_message(saved):
    savemat(file := io.BytesIO(), {"h": H})
    data = bytearray(file.getvalue())
    data[176] = 0  # the type code of the real part
    assert "not a readable .mat" in refusal(saved(bytes(data), "x.mat"))


def test_measured_channels(shared):
    intel, nexmon = shared / "data/channels/intel5300.npy", shared / "data/channels/nexmon.mat"
    assert np.count_nonzero(read(intel, "abc") == 0) == 57
    assert np.array_equal(read(nexmon, columns="0,70"), loadmat(nexmon)["csi_buff"][:, [0, 70]])


@settings(max_examples=400)
@given(
    st.sampled_from([H, {"h": H}, table(["t", "a", "b"], np.c_[range(3), H]), table([], PARTS)]),
    st.randoms(use_true_random=True),
    st.none() | st.text("01ab-:, 9", min_size=1, max_size=6),
    st.booleans(),
)
def test_a_damaged_file_gives_finite_values_or_a_message(saved, content, random, columns, turn):
    path = saved(content)
    data = bytearray(path.read_bytes())
    for _ in range(random.randint(0, 3)):
        data[random.randrange(len(data))] = random.choice([random.randrange(256), *b'9,;\n-"'])
    path.write_bytes(data[: random.choice([None, None, random.randrange(len(data))])])
    try:
        values = read(path, columns=columns, transpose=turn)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert values.shape[1] == 2
        assert np.isfinite(values).all()
