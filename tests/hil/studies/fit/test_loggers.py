"""Loggers' files: each guess gives the right readings, or advice that works when it is pasted."""

import re
import shlex
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook
from typer.testing import CliRunner

from hil.cli import app
from hil.studies.fit.sensors import read_sensors
from rigs.readings import made_up
from testbed.errors import InputError
from testbed.experiment import load
from testbed.inputs.choices import Choices
from testbed.inputs.recorded import table_of

ROWS = 240
X = made_up(0, 0.9, [0.02, 0.02], ROWS).round(2)
GAS = (1000 + 100 * (made_up(1, 0.9, [0.02], ROWS) - 20) / 1.5).round()  # from about 400 to 1600
START = datetime(2026, 3, 30, 22, 40)
MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)


def times(form="%Y-%m-%d %H:%M", step=30 * MINUTE):
    return [f"{START + n * step:{form}}" for n in range(ROWS)]


@pytest.fixture
def saved(tmp_path):
    def save(head, *columns, mark=","):
        rows = (mark.join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "log.csv").write_text("\n".join([head, *rows]) + "\n", "utf-8")
        return tmp_path / "log.csv"

    return save


def read(path, nodes=None, **choices):
    return read_sensors(path, Choices(**choices), nodes)


def said(sensors, words):
    return any(words in warning for warning in sensors.warnings)


def fitted(path, *options):
    """The readings that a run of the fitted file takes, and what `fit` printed."""
    out = path.with_name("fitted.yaml")
    out.unlink(missing_ok=True)
    done = CliRunner().invoke(
        app, ["fit", str(path), "--out", str(out), *options], catch_exceptions=False
    )
    return table_of(load(out)).values, " ".join(done.output.split())


def advice(call, *arguments):
    """The words of each piece of advice in a refusal, as a shell would split them."""
    with pytest.raises(InputError) as caught:
        call(*arguments)
    return [shlex.split(text) for text in re.findall("`(--[^`]+)`", str(caught.value))]


@pytest.mark.parametrize(
    ("form", "step"),
    [
        *((f, 30 * MINUTE) for f in ("%y/%m/%d %H:%M:%S", "%y-%m-%d %H:%M", "%y.%m.%d,%H:%M")),
        *((f, 30 * MINUTE) for f in ("%d/%m/%y %H:%M", "%m/%d/%y %H:%M", "%y-%b-%d %H:%M")),
        *((f, 30 * MINUTE) for f in ("%Y%m%d%H%M", "%y%m%d%H%M", "%Y%m%d%H%M.0", "%d%m%Y%H%M")),
        *((f, 30 * MINUTE) for f in ("%Y%m%d %H%M", "%Y%m%d_%H%M%S", "%Y%m%d,%H%M", "%H.%M")),
        *((f, MINUTE / 6) for f in ("%Y%m%d%H%M%S", "%H%M%S", "%H%M%S.00")),
        *((f, DAY) for f in ("%Y%m%d", "%y%m%d", "%y/%m/%d", "%d%m%Y", "%d.%m.%Y")),
        ("%m/%d/%y\u00a0%I:%M\u202f%p", HOUR),
        ("%Y%m%d%H", HOUR),
        ("%Y%j", 3 * DAY),
    ],
    ids=str,
)
@pytest.mark.parametrize("way", [1, -1], ids=["oldest first", "newest first"])
def test_a_time_is_read_in_the_way_that_leaves_only_its_true_gaps(saved, form, step, way):
    kept = np.flatnonzero(np.arange(ROWS) % 50 != 7)[::way]
    head = "date,time,a,b" if "," in form else "timestamp,a,b"
    sensors = read(saved(head, np.array(times(form, step))[kept], *X[kept].T))
    assert_array_equal(sensors.readings, np.where(np.arange(ROWS)[:, None] % 50 == 7, np.nan, X))
    assert sensors.interval == pytest.approx(step.total_seconds())
    assert sensors.summary.endswith("235 rows, which make 240 steps")


@pytest.mark.parametrize("form", ["01/{1:02}/{0}", "{1:02}/01/{0}", "{0}{1:02}"])
def test_months_are_not_taken_for_days(saved, form):
    months = [form.format(2000 + n // 12, n % 12 + 1) for n in range(ROWS)]
    assert_array_equal(read(saved("date,a,b", months, *X.T)).readings, X)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%H:%M", "%Y%m%d%H%M"])
def test_rows_that_share_a_minute_are_reversed_with_the_rest(saved, form):
    path = saved("time,a,b", times(form, MINUTE / 2)[::-1], *X[::-1].T)
    assert_array_equal(read(path).readings, X)


@pytest.mark.parametrize("mark", [" ", ","])
def test_a_date_that_no_result_can_settle_is_told(saved, mark):
    path = saved("day," * (mark == ",") + "time,a,b", times(f"%y/%m/%d{mark}%T", MINUTE / 6), *X.T)
    values, output = fitted(path)
    assert "was read as %d/%m/%y" in output
    words = shlex.split(re.search("`(--time-format [^`]+)`", output)[1])
    assert_array_equal(fitted(path, *words)[0], values)
    origins = table_of(load(path.with_name("fitted.yaml"))).origins
    assert origins[1, 0] == START.replace(tzinfo=UTC).timestamp() + 10


def test_an_hour_that_comes_round_again_does_not_sort_the_rows(saved):
    assert_array_equal(read(saved("hour,a,b", np.arange(ROWS) * 3 % 24, *X.T), "a,b").readings, X)


def test_a_time_with_no_sound_reading_is_refused_and_each_choice_works(saved):
    count = np.arange(ROWS)
    path = saved("the time,n,a,b", count // 8 * 1000 + count % 8, count, *X.T)
    choices = advice(fitted, path)
    assert choices == [["--time", "the time"], ["--time", "n"], ["--time", "none"]]
    values, output = fitted(path, *choices[0])
    assert len(values) == 29008 and "leaves 99% of the steps empty" in output
    for words in choices[1:]:
        assert_array_equal(fitted(path, *words)[0], X)

    keys = [f"process.readings={path}", "steps=null", "nodes=[{name: a}, {name: b}]"]
    (_, first), _, (_, last) = advice(table_of, load(None, keys))
    assert len(table_of(load(None, [*keys, first])).values) == 29008
    assert_array_equal(table_of(load(None, [*keys, last])).values, X)


def test_a_time_that_throws_rows_away_is_refused(saved):
    path = saved("time,a,b", np.arange(ROWS) * 4 // 5, *X.T)
    assert_array_equal(fitted(path, *advice(fitted, path)[-1])[0], X)


def test_the_user_can_give_the_time_and_its_format(saved):
    kept, wanted = np.arange(ROWS) != 7, np.where(np.arange(ROWS)[:, None] == 7, np.nan, X)
    path = saved("a,b,at", *X[kept].T, np.array(times("%a %b %d %H:%M:%S %Y"))[kept])
    assert said(read(path), "'at' looks like the time, but the form of 'Mon Mar 30")
    assert_array_equal(fitted(path, "--time-format", "%a %b %d %H:%M:%S %Y")[0], wanted)
    assert_array_equal(fitted(path, *advice(fitted, path, "--time", "at")[0])[0], X[kept])
    for form in ("%H:%M", "%Q", "%H%H", "%"):
        with pytest.raises(InputError, match=f"has the form {form}.*--time-format"):
            read(path, time_format=form)
    path = saved("Y,M,D,h,a,b", np.array(times("%Y,%m,%d,%H", HOUR))[kept], *X[kept].T)
    assert_array_equal(read(path, time="Y,M,D,h", time_format="%Y %m %d %H").readings, wanted)


@pytest.mark.parametrize("code", [-200, -99, -1, 0, 9999, 6553.5, -32768, 999])
def test_a_code_is_named_and_counts_as_missing(saved, code):
    coded = np.arange(ROWS)[:, None] % 12 < 1
    sensors = read(path := saved("PT08.S1(CO)", np.where(coded, code, GAS)[:, 0]))
    if code != 999:  # That lies among the readings, and some of them may be true.
        assert_array_equal(sensors.readings, np.where(coded, np.nan, GAS))
        assert said(sensors, f"line 2: {code} looks like a logger's code")
    assert sensors.unit == ""
    assert not np.isnan(read(path, missing=("none",)).readings).any()
    assert np.isnan(read(path, missing=("none", f"{code}")).readings[coded]).all()


def test_a_code_among_the_readings_is_told_by_the_leaps_to_it(saved):
    slow = np.round(8 * np.sin(np.arange(ROWS) / 20 + 0.5), 2)
    coded = np.arange(ROWS) % 11 == 3
    readings = read(saved("T", np.where(coded, 0, slow))).readings[:, 0]
    assert_array_equal(readings, np.where(coded, np.nan, slow))


@pytest.mark.parametrize(
    "values",
    [
        np.maximum(GAS[:, 0] - 1000, 0),
        np.minimum(GAS[:, 0], 999),
        (X[:, 0] * 2).round() - 139,
        np.arange(ROWS) // 20 % 2 * 50,
        np.where((wind := np.sin(np.arange(ROWS) / 7).round(2) + 3) > 2.5, wind, 0),
    ],
    ids=["dark at night", "saturated", "coarse", "a switch", "calm"],
)
def test_a_value_that_only_repeats_is_no_code(saved, values):
    assert_array_equal(read(saved("x", values)).readings[:, 0], values)


@pytest.mark.parametrize("code", ["-200", "-9999", "no data"])
def test_a_code_that_cannot_be_guessed_is_asked_for(saved, code):
    coded = np.arange(ROWS) % 10 < 7
    path = saved("time,CO", times(), np.where(coded, code, GAS[:, 0].astype(str)))
    words = advice(fitted, path)[0]
    assert words == ["--missing", code]
    assert_array_equal(fitted(path, *words)[0][:, 0], np.where(coded, np.nan, GAS[:, 0]))


def test_advice_for_a_key_keeps_the_values_that_it_has(saved):
    path = saved("a", [1.5, "off", 2.5, "no data", 3.5])
    keys = [f"process.readings={path}", "steps=null", "nodes=[{name: a}]"]
    for _ in range(2):
        keys.append(advice(table_of, load(None, keys))[0][1])
    assert_array_equal(table_of(load(None, keys)).values[:, 0], [1.5, np.nan, 2.5, np.nan, 3.5])


@pytest.mark.parametrize("name", ["NO", "No.", "row", "idx", "n", "index"])
def test_a_name_alone_makes_no_index(saved, name):
    sensors = read(saved(f"time,{name},O3", times(), *X.T))
    assert sensors.names == [name, "O3"] and not sensors.warnings


@pytest.mark.parametrize(
    ("name", "cells", "words"),
    [
        ("entry_id", np.arange(ROWS) + 1, "counts the rows"),
        ("RecNum", 9000 - 2 * np.arange(ROWS), "counts the rows"),
        ("c", [f"T={x}" for x in X[:, 0]], "which is not a number"),
        ("c", [f'"[{x}, 2, 3]"' for x in X[:, 0]], "which is a list"),
        ("c", [""] * ROWS, "holds no reading"),
        ("c", ["door open"] * ROWS, None),
    ],
)
def test_no_column_is_left_out_silently_but_plain_text(saved, name, cells, words):
    sensors = read(saved(f"created_at,{name},a,b", times("%F %T UTC"), cells, *X.T))
    assert_array_equal(sensors.readings, X)
    assert said(sensors, f"column '{name}' ") == bool(words) == bool(sensors.warnings)
    assert not words or said(sensors, words)


@pytest.mark.parametrize("unit", [" C", "°C", " °C", "%", " hPa", " µg/m3", " deg C", "V"])
@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_a_unit_in_every_cell_is_the_columns(saved, unit, mark):
    a, b = ([f"{x}{unit}".replace(".", ".,"[mark == ";"]) for x in own] for own in X.T)
    sensors = read(saved(mark.join(["time", "a", "b"]), times(), a, b, mark=mark))
    assert_array_equal(sensors.readings, X)
    assert (sensors.unit, sensors.warnings) == (unit.strip(), [])
    assert_array_equal(read(saved("a", a)).readings, X[:, :1])


def test_units_in_cells_are_not_mixed_and_ids_keep_theirs(saved):
    with pytest.raises(InputError, match=r"line 5, column 'a': '900 mV' is not a number in V"):
        read(saved("a", ["900 mV" if n == 3 else f"{x} V" for n, x in enumerate(X[:, 0])]))
    path = saved("time,height,T", np.repeat(times(), 2), ["2m", "10m"] * ROWS, X.ravel())
    sensors = read(path, by="height")
    assert sensors.names == ["2m", "10m"]
    assert_array_equal(sensors.readings, X)


@pytest.mark.parametrize(
    ("mark", "quote"), [(",", '"'), (",", ""), (" ", '"'), ("\t", ""), (";", '"')]
)
@pytest.mark.parametrize("form", ["%F %T", "%d %b %Y %T", "%Y%m%d%H%M", None])
def test_a_header_that_is_one_cell_short_as_r_writes_it(saved, mark, quote, form):
    names = ["date", "a", "b"] if form else ["a", "b"]
    texts = [range(1, ROWS + 1), *([times(form)] if form else [])]
    quoted = ([f"{quote}{cell}{quote}" for cell in cells] for cells in (names, *texts))
    path = saved(mark.join(next(quoted)), *quoted, *X.T, mark=mark)
    assert_array_equal(read(path, "a,b").readings, X)
    assert read(path).names == ["a", "b"]


def test_names_with_commas_can_be_chosen(saved):
    names = ["Temp, °C (probe 1, north)", "Temp, °C (probe 2, south)", "Humidity, % (roof)"]
    path = saved(",".join(f'"{name}"' for name in ["when", *names]), times(), *X.T, X[:, 0] + 1)
    for nodes in (",".join(names[:2]), f'"{names[0]}", "{names[1]}"'):
        sensors = read(path, nodes)
        assert (sensors.names, sensors.unit) == (names[:2], "°C")
    one, both = advice(fitted, path)
    assert_array_equal(fitted(path, *one)[0], X[:, :1])
    assert_array_equal(fitted(path, *both)[0], X)


@pytest.mark.parametrize("first", [times(), range(ROWS)], ids=["dates", "counts"])
def test_a_row_for_each_sensor(saved, first):
    rows = [",".join(map(str, [name, *own])) for name, own in zip("ab", X.T, strict=True)]
    path = saved("Roof log\n" + ",".join(map(str, ["time", *first])), rows)
    assert_array_equal(fitted(path, *advice(fitted, path)[-1])[0], X)


def test_a_workbook_is_read_whatever_its_name(tmp_path):
    book = Workbook()
    for row in (["Roof; north"], [], ["day", "time", "a (K)", "b (K)"]):
        book.active.append(row)
    for n, row in enumerate(X.tolist()):
        moment = START + 20 * n * MINUTE
        book.active.append([moment.date(), moment.time(), None if n == 7 else row[0], row[1]])
    book.create_sheet("notes")
    book.save(path := tmp_path / "log.dat")
    sensors, wanted = read(path), X.copy()
    wanted[7, 0] = np.nan
    assert_array_equal(sensors.readings, wanted)
    assert (sensors.unit, sensors.interval) == ("K", 1200) and said(sensors, "only the first")
    path.write_bytes(path.read_bytes().replace(b"worksheets/sheet1", b"worksheets/sheetX"))
    with pytest.raises(InputError, match=r"log\.dat"):
        read(path)


def test_the_verdict_follows_the_consistency_that_it_prints(saved):
    spiked = made_up(0, 0.99, [0.001, 0.001], 1000)
    spiked[100::100, 0] += np.arange(20, 29)
    grade, figure = re.search(
        r"fits (\w+): consistency is ([0-9.]+)", fitted(saved("a,b", *spiked.T))[1]
    ).groups()
    assert float(figure) > 2 and grade == "badly"
