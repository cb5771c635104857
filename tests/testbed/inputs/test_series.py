import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.inputs.series import take_source

SERIES = [0.5 - 1.25j, -2 + 0.003j]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "x.csv"

    def read(text, steps=None):
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return take_source(path, steps).values.astype(complex)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "real,imag\n0.5,-1.25\n-2,0.003\n",
        "0.5,-1.25\n-2,3e-3",
        "IMAG, Real\r\n-1.25, 0.5\r\n\r\n0.003, -2\r\n,\r\n",
        "Messung 3, Küche;\n\nReal;Imag\n0,5;-1,25\n-2;0,003\n".encode("cp1252"),
        "real\timag\n0,5\t-1,25\n-2\t0,003\n".encode("utf-16"),
        "sep=;\nre;im;\n0,5;-1,25;\n-2;0,003;\n".encode("utf-8-sig"),
        '"real","imag"\n"0,5","-1,25"\n"-2","0,003"\n',
        "Samples,2\nRate,1000\nI (V),Q (V)\n0.5,\u22121.25\n-2,0.003\n",
        "real,imag\nV,V\n0.5,-1.25\n# a pause\n-2,0.003\n",
        "Run 7 of the roof\n0.5,-1.25\n-2,0.003\n",
        "# real imag\n  0.5  -1.25\n -2     0.003\n",
        ",real,imag,note\n0,0.5,-1.25,\n1,-2,0.003,door shut\n",
        "date,Real part,Imaginary part\n2026-01-01 10:00,0.5,-1.25\n2026-01-01 10:01,-2,0.003\n",
        "theta\n0.5 - 1.25i\n-2 + 0.003i\n",
        " (5.0e-01-1.25e+00j)\n (-2.0e+00+3.0e-03j)\n",
        "0,5-1,25i\n-2+0,003i\n",
    ],
)
def test_a_series_as_people_save_it(read, text):
    series = read(text, 2)
    assert series.dtype == np.complex128
    assert series.tolist() == SERIES


@pytest.mark.parametrize(
    "text", ["0.5\n-2\n", "real\n0,5\n-2\n", "time (s),level\n0,0.5\n1,-2\n", "t;x\n0;0,5\n1;-2"]
)
def test_one_real_column(read, text):
    assert read(text).tolist() == [0.5, -2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Title\n\nreal,imag\n1.5,2\n\n3,nan\n", "line 6, column 'imag': 'nan' is NaN"),
        ("1.5,2\n" * 3000 + "1e999,2\n", "line 3001, column 0"),
        ("1.5,2\n" * 3000 + "1.5,2,3\n", "line 3001: 3 cells"),
        ("1.5,2\n" * 3000 + "1.5", "line 3001, column 1"),
        ("1.5;2\n" * 2048 + "1,5;2\n", "line 2049, column 0 (from 0): '1,5' has a comma"),
        ("0.5,x\n1.5,2\n2.5,3\n", "line 1, column 1"),
        ("0.5x\n1.5\n2.5\n", "line 1, column 0"),
        ("1+2ii\n1+2i\n2+3i\n", "line 1, column 0"),
        ("#N/A,#N/A\n1.5,2\n2.5,3\n", "line 1, column 0"),
        ("real,imag\n1,(2.5)\n", "not a number"),
        ("real,imag\n0,5,1,5\n", "decimal commas"),
        ("real,imag\n1+2i,3\n", "is complex"),
        ("real\timag\n1,234\t5\n", "thousands"),
        ("0,5\n1,25\n", "could be two numbers or one"),
        ("0,1\n0.5,0.25\n", "could be a header or values"),
        ("x,y\n1.5,2\n", "cannot tell which"),
        ("1.5,2,3\n", "no header"),
        ("time,imag\n1,2\n", "no real part"),
        ("real,imag\n", "no row of numbers"),
        ("", "is empty"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_doubtful_series_is_refused_with_its_place(read, text, words):
    with pytest.raises(InputError, match=r"x\.csv") as caught:
        read(text)
    assert words in str(caught.value)


def test_too_few_rows_and_no_file(read, tmp_path):
    assert len(read("1\n2\n3\n", 2)) == 3
    with pytest.raises(InputError, match=r"has 3 rows.* 4 steps"):
        read("1\n2\n3\n", 4)
    for path, words in ((tmp_path, "folder"), (tmp_path / "absent", "cannot be read")):
        with pytest.raises(InputError, match=words):
            take_source(path, None)


@pytest.mark.parametrize(
    ("row", "mark"),
    [
        ("{},{}", "."),
        ('"{}","{}"', "."),
        ('"{}","{}"', ","),
        ("{};{};", ","),
        ("{}\t{}", ","),
        ("{} {}", "."),
        ("{}{:+}i", "."),
    ],
)
def test_a_long_series_is_read_exactly(read, row, mark):
    rng = np.random.default_rng(1)
    parts = rng.normal(size=(3000, 2)) * 10.0 ** rng.integers(-30, 30, (3000, 2))
    text = "\n".join(row.format(*pair) for pair in parts.tolist()).replace(".", mark)
    assert np.array_equal(read(text), parts[:, 0] + 1j * parts[:, 1])


CELLS = ["1", "0", "-2.5", "1,5", "1+2i", "nan", "real", "imag", "t", "#", '"', "(", "\0", "e", "_"]
TABLES = st.lists(st.sampled_from([*CELLS, *",,;\t \n\n\n\r\x0c\x85"]), max_size=30).map("".join)


@settings(max_examples=500)
@given(TABLES | st.binary(max_size=20))
def test_any_file_gives_finite_values_or_a_message(read, text):
    try:
        series = read(text)
    except InputError as error:
        assert "x.csv" in str(error)
    else:
        assert series.ndim == 1
        assert len(series)
        assert np.isfinite(series).all()


def test_only_numpy_is_imported():
    code = "import sys, testbed.inputs.series; assert not {'scipy', 'yaml'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
