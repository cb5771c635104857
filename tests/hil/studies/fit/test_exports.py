"""Tables that databases and spreadsheets export are read rightly, or refused with the cause."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from hil.channels.traces.arrays import take_array
from hil.studies.fit.sensors import read_sensors
from rigs.readings import made_up
from testbed.errors import InputError
from testbed.experiment.schema import Channels
from testbed.inputs.choices import Choices

ROWS = 100
X = made_up(0, 0.9, [0.02, 0.02], ROWS).round(2)
START = datetime(2026, 5, 30, 23)
KEPT = [n for n in range(ROWS) if not 40 <= n < 55]
WITH_GAP = np.where(np.isin(range(ROWS), KEPT)[:, None], X, np.nan)
INFLUX = ",result,table,_start,_stop,_time,_value,_field,host"


@pytest.fixture
def read(tmp_path):
    def read(lines, nodes=None, **choices):
        (tmp_path / "log.csv").write_text("\n".join(lines), "utf-8")
        return read_sensors(tmp_path / "log.csv", Choices(**choices), nodes)

    return read


def stamp(minutes, form="%Y-%m-%dT%H:%M:%SZ"):
    return f"{START + timedelta(minutes=minutes):{form}}"


def influx(series, window=ROWS, lag=0.0):
    """An export with a block for each field and host in `series`, each `lag` minutes later."""
    for k, (field, host) in enumerate(series):
        yield from ("#group,false,false,true,true,false,false,true,true", "#default,mean,,,,,,,")
        yield INFLUX
        for n in KEPT:
            start = n // window * window
            times = ",".join(map(stamp, (start, start + window, n + k * lag)))
            yield f",,{k},{times},{X[n, k % 2]},{field},{host}"
        yield ""


@pytest.mark.parametrize("window", [ROWS, 20])
@pytest.mark.parametrize("form", [None, "%Y-%m-%dT%H:%M:%SZ"])
def test_the_bounds_of_a_window_are_not_the_time(read, window, form):
    sensors = read(influx([("T", "a")], window), column="_value", time_format=form)
    assert_array_equal(sensors.readings, WITH_GAP[:, :1])
    assert sensors.interval == pytest.approx(60)


@pytest.mark.parametrize("constant", ["2026-01-01 08:00", "2026-01-01", "00:01:00"])
@pytest.mark.parametrize("form", ["%F %T", "%T", "%F,%T"])
def test_a_constant_column_is_not_the_time(read, constant, form):
    kept = [n for n in KEPT if n < 60]
    sensors = read([f"{constant},{stamp(n, form)},{X[n, 0]},{X[n, 1]}" for n in kept])
    assert_array_equal(sensors.readings, WITH_GAP[:60])


@pytest.mark.parametrize("lag", [0, 0.1])
@pytest.mark.parametrize(("other", "by"), [(("RH", "a"), "_field"), (("T", "b"), "host")])
def test_several_series_are_refused_with_the_column_that_parts_them(read, lag, other, by):
    lines = list(influx([("T", "a"), other], lag=lag))
    with pytest.raises(InputError, match=f"`--by {by}`"):
        read(lines, column="_value")
    assert_array_equal(read(lines, column="_value", by=by).readings, WITH_GAP)


def test_series_that_two_tags_part_are_not_mixed(read):
    lines = list(influx([("T", "a"), ("T", "b"), ("RH", "a"), ("RH", "b")]))
    with pytest.raises(InputError, match="`--by table`"):
        read(lines, column="_value")
    with pytest.raises(InputError, match="a series for each value of '_field'"):
        read(lines, column="_value", by="host")
    assert_array_equal(read(lines, "0,1", column="_value", by="table").readings, WITH_GAP)


@pytest.mark.parametrize("form", ["%Y %m %d %H %M %S", "%d %m %Y %H %M", "%m %d %y %H %M"])
@pytest.mark.parametrize("minutes", [4.02, 20, 420])
@pytest.mark.parametrize("has_header", [False, True])
def test_the_parts_of_a_date_are_no_sensors(read, form, minutes, has_header):
    head = [form.replace("%", "part_").replace("_M", "_min") + " a b"] if has_header else []
    rows = [f"{stamp(n * minutes, form)} {a} {b}" for n, (a, b) in enumerate(X)]
    assert_array_equal(read(head + rows, time="none").readings, X)


def test_the_seconds_of_a_long_log_are_no_sensor(read):
    rows = [f"{stamp(n / 3, '%Y %m %d %H %M %S')} {a} {b}" for n, (a, b) in enumerate([*X] * 20)]
    assert read(rows, time="none").names == ["6", "7"]


def test_whole_readings_after_a_date_stay_readings(read):
    rows = [f"{stamp(n * 60, '%Y %m %d %H')} {a:.0f} {b:.0f}" for n, (a, b) in enumerate(X)]
    assert read(rows).names == ["4", "5"]


def test_only_the_time_is_said_to_be_taken_for_the_time(read):
    rows = [f"{700 + n},{stamp(n)},{a},{b}" for n, (a, b) in enumerate(X)]
    assert "taken for the time" not in str(read(rows).warnings)
    rows_without_dates = [f"{700 + n},{a},{b}" for n, (a, b) in enumerate(X)]
    assert "taken for the time" in str(read(rows_without_dates).warnings)


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH], ids=["1900", "1904"])
@pytest.mark.parametrize("form", ["hh:mm:ss", "h:mm AM/PM", "[h]:mm:ss", "yyyy-mm-dd hh:mm"])
@pytest.mark.parametrize("dates", ["none", "first", "each"])
def test_a_workbooks_times_count_on_past_midnight(tmp_path, epoch, form, dates):
    book = Workbook()
    book.epoch = epoch
    book.active.append(["day", "time", "a", "b"])
    for row, n in enumerate(KEPT, 2):
        day = {"none": None, "first": START, "each": START + timedelta(hours=n)}[dates]
        book.active.append([day and day.date(), (23 + n) / 24, *X[n]])
        book.active.cell(row, 2).number_format = form
    book.save(tmp_path / "log.xlsx")
    sensors = read_sensors(tmp_path / "log.xlsx", Choices())
    assert_array_equal(sensors.readings, WITH_GAP)
    assert sensors.interval == pytest.approx(3600)


@pytest.mark.parametrize(
    "data",
    [
        b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + bytes(range(128, 192)),
        bytes(range(1, 128)),
        np.arange(1, 200, dtype="<i2").tobytes(),
        X.tobytes(),
        b"a long header of plain text\n" * 9 + b"\x00\x81",
        b"\x1f\x8b\x08",
        b"PK\x05\x06" + bytes(18),
    ],
    ids=range(7),
)
def test_a_binary_file_is_refused_with_the_formats_that_are_read(tmp_path, data):
    (path := tmp_path / "x.dat").write_bytes(data)
    with pytest.raises(InputError, match=r"CSV.*\.xlsx"):
        read_sensors(path, Choices())
    with pytest.raises(InputError, match=r"\.npy.*NetCDF"):
        take_array(Channels(trace=str(path)), ["a"])


@pytest.mark.parametrize(
    ("delimiter", "written"),
    [
        *((",", form) for form in ('"1,0{}.{}"', "1,0{}.{}", "1 0{}.{}", '"1,23,4{}.{}"')),
        *((";", f"1{mark}0{{}},{{}}") for mark in ". \u00a0\u202f"),
        *(("\t", f"1{mark}0{{}}.{{}}") for mark in ",'\u2019_ "),
        (";", "1.0{}.0{}"),
        (" ", "1,0{}.{}"),
        (" ", "1 0{}.{}"),
    ],
)
@pytest.mark.parametrize("first", ["none", "count", "stamp"])
def test_thousands_in_every_row_are_refused_with_the_line(
    read, tmp_path, delimiter, written, first
):
    lines = [delimiter.join(["a", "b"] if first == "none" else ["time", "a", "b"])]
    for n, row in enumerate(X):
        lead = {"none": [], "count": [str(n)], "stamp": [stamp(n)]}[first]
        cells = [written.format(*f"{value:.2f}".split(".")) for value in row]
        lines.append(delimiter.join(lead + cells))
    for nodes in (None, "a,b"):
        with pytest.raises(InputError, match=r"line 2.* between thousands"):
            read(lines, nodes)
    with pytest.raises(InputError, match=r"line 2.* between thousands"):
        take_array(Channels(trace=str(tmp_path / "log.csv")), ["x", "y"])


def test_a_title_above_counted_rows_is_no_sign_of_thousands(read):
    rows = [f"{n + 1},{100 + a:.2f}" for n, a in enumerate(X[:, 0])]
    assert read(["Roof", *rows]).readings[:, 0] == pytest.approx(100 + X[:, 0])
