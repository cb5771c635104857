"""Which column of a source is tracked."""

from pathlib import Path

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.inputs.series import take_source

FILES = Path(__file__).parent / "files"
WAVE = np.round(21 + np.sin(np.arange(30.0) / 2), 3)
COUNT = np.arange(30)


@pytest.fixture
def take(tmp_path):
    def take(head, *columns, column=None):
        rows = "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
        (tmp_path / "x.csv").write_text(f"{head}\n{rows}" if head else rows, encoding="utf-8")
        return take_source(tmp_path / "x.csv", None, column)

    return take


@pytest.mark.parametrize("name", ["time_T.csv", "minute_T.csv", "matlab_time_value.csv"])
def test_the_temperature_is_tracked_and_not_the_time(name):
    taken = take_source(FILES / name, 25)
    assert taken.values.dtype == np.float64
    assert (
        taken.values.tolist()
        == np.loadtxt(FILES / name, delimiter=",", skiprows=int("T" in name))[:, 1].tolist()
    )
    assert name in taken.summary
    assert "the first 25 of 40 rows" in taken.summary
    assert ("column 'T'" in taken.summary) == (not taken.warnings) == ("T" in name)


def test_two_candidates_are_named():
    with pytest.raises(InputError, match=r"'T', 'RH' to track; choose one with process\.column"):
        take_source(FILES / "time_T_RH.csv", None)
    assert take_source(FILES / "time_T_RH.csv", None, "rh").values[:2].tolist() == [44.7, 45.0]
    with pytest.raises(InputError, match="no column 'P'; its columns are 'time', 'T', 'RH'"):
        take_source(FILES / "time_T_RH.csv", None, "P")


def test_empty_first_rows_are_refused_with_the_line():
    with pytest.raises(InputError, match="line 2, column 'temperature': an empty cell"):
        take_source(FILES / "first_rows_empty_date.csv", None)


@pytest.mark.parametrize("gap", ["", "NA", "-", "NaN", "#N/A", "ERR"])
@pytest.mark.parametrize("stamp", ["2026-03-01 00:{:02}", "01.03.2026 00:{:02}", "0:{:02}", "{}"])
def test_no_kind_of_missing_first_row_is_dropped(take, gap, stamp):
    with pytest.raises(InputError, match="line 2, column 'T'"):
        take("time,T", map(stamp.format, COUNT), [gap, gap, *WAVE[2:]])


@pytest.mark.parametrize(
    ("head", "index"),
    [
        ("Zeit,T", COUNT * 0.1),
        ("whatever,T", np.delete(np.arange(33), [4, 5, 20])),
        ("millis,t", COUNT * 1000 + COUNT % 7),
        ("t,K", COUNT**2),
        ("time,index", COUNT[::-1]),
        ("date,steps", [f"2026-03-{day + 1:02}" for day in COUNT]),
        (",n", COUNT),
        ("", COUNT / 3),
        ("", [f"2026-03-01T00:{minute:02}:00Z" for minute in COUNT]),
    ],
)
def test_an_index_is_told_by_its_place_and_values(take, head, index):
    assert take(head, index, WAVE).values.tolist() == WAVE.tolist()


def test_a_rising_quantity_is_no_index(take):
    assert take("time,T", COUNT, 20 + COUNT).values[0] == 20
    assert take("time,reading", COUNT, 7 + COUNT**2).values[0] == 7
    with pytest.raises(InputError, match="'t', 'rh'"):
        take("time,t,rh", COUNT, 20 + COUNT / 10, WAVE)
    for head, columns in (("time,T,RH", (COUNT, 20 + COUNT, WAVE)), ("T,RH", (WAVE, WAVE))):
        with pytest.raises(InputError, match="'T', 'RH'"):
            take(head, *columns)


def test_two_columns_with_no_header(take):
    assert take("", WAVE, -WAVE).values.tolist() == (WAVE - 1j * WAVE).tolist()
    with pytest.raises(InputError, match="could be the time or a real part"):
        take("", COUNT**2, WAVE)
    assert take("", COUNT**2, WAVE, column="1").values.tolist() == WAVE.tolist()


@pytest.mark.parametrize(
    "head",
    [
        "time,T\ns,-",
        "time,T\n-,°C",
        "time,T\n-,-",
        "time,T\n[s],[-]",
        "time,T\n,degC",
        "time,T\nmin,K",
        "Logger,Roof\ntime,T\ns,1/s",
        '"TOA5","CR1000","1234"\n"time","T"\n"TS","Deg C"\n"","Smp"',
    ],
)
def test_a_row_of_units_is_neither_names_nor_values(take, head):
    taken = take(head, COUNT, WAVE)
    assert taken.values.tolist() == WAVE.tolist()
    assert "column 'T'" in taken.summary


def test_a_series_is_complex_only_if_the_file_says_so(take):
    assert take("real", WAVE).values.dtype == np.float64
    assert take("real,imag\n-,-", WAVE, 0 * WAVE).values.dtype == np.complex128
    assert take("real,imag", WAVE, WAVE, column="real").values.dtype == np.float64


def test_what_is_odd_in_a_source_is_told(take):
    (warning,) = take("time,T", COUNT, [*WAVE[:5], -999, *WAVE[6:]]).warnings
    assert "line 7: -999 looks like" in warning
    (warning,) = take("time,T", COUNT + 9 * (COUNT > 9), WAVE).warnings
    assert "line 12: column 'time' jumps" in warning
    (warning,) = take("time,T", [*COUNT, "Total"], [*WAVE, 630]).warnings
    assert "line 32: a row with no readable time" in warning
    (warning,) = take("T", [*WAVE[:5], "", *WAVE[6:]]).warnings
    assert "line 7: an empty row was skipped" in warning
