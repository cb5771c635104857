"""Each node's readings, as loggers write them."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from testbed.errors import InputError
from testbed.inputs.readings import take_readings

FILES = Path(__file__).parent / "files"
START = datetime(2026, 2, 28, 23, 50)
X = np.round(20 + np.random.default_rng(0).normal(size=(300, 3)), 3)


@pytest.fixture(scope="module")
def take(tmp_path_factory):
    path = tmp_path_factory.mktemp("readings") / "x.csv"

    def take(head, rows, sensors="abc", column=None, by=None):
        path.write_text("\n".join([head, *(",".join(map(str, row)) for row in rows)]))
        return take_readings(path, sensors, None, column, by)

    return take


def said(taken, words):
    return any(words in warning for warning in taken.warnings)


def test_a_column_for_each_sensor():
    path = FILES / "four_sensors.csv"
    taken = take_readings(path, "dabc", 200)
    assert_array_equal(
        taken.values, np.loadtxt(path, delimiter=",", skiprows=1, usecols=(4, 1, 2, 3))
    )
    assert taken.summary.endswith("'d', 'a', 'b', 'c', lined up by 'time', all 200 rows")
    assert not taken.warnings
    with pytest.raises(InputError, match="has 200 rows"):
        take_readings(path, "abcd", 201)
    with pytest.raises(InputError, match="no column 'e'"):
        take_readings(path, "abe", None)


def test_the_motes(shared):
    path = shared / "data/sensors/suthaharan_single_hop.csv"
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    values = take_readings(path, ["4", "1"], None, "humidity", "mote_id").values
    assert_array_equal(values[:, 0], rows[rows[:, 1] == 4, 3])
    assert_array_equal(values[:, 1], np.r_[rows[rows[:, 1] == 1, 3], [np.nan] * (5041 - 4417)])
    with pytest.raises(InputError, match=r"each value of 'mote_id'.* process\.by"):
        take_readings(path, ["humidity"], None)


@pytest.mark.parametrize("gap", ["", "NA", "nan", "-", "-999", "-9999.0", "inf", "ERR", "?"])
@pytest.mark.parametrize("timed", [True, False])
def test_missing_cells_keep_their_place(take, gap, timed):
    wanted = X.copy()
    wanted[:250, 2] = wanted[[7, 8], 0] = wanted[40] = np.nan
    rows = [[n] * timed + [gap if np.isnan(x) else x for x in row] for n, row in enumerate(wanted)]
    if gap.startswith("-9"):
        assert said(take("t," * timed + "a,b,c", rows), "looks like a logger's code")
    taken = take("t," * timed + "a,b,c", rows)
    assert_array_equal(taken.values, wanted)
    assert said(taken, "'a' in 3, 'b' in 1, 'c' in 250 of 300 rows")


def test_a_code_among_like_values_is_a_reading(take):
    assert take("a", [[990 + n * 7 % 20] for n in range(40)], "a").values.tolist().count([999]) == 2


STAMPS = {
    "iso": lambda t: (START + timedelta(seconds=t)).isoformat(),
    "zone": lambda t: f"{START + timedelta(seconds=t + 3600 * (t > 500))}+0{int(t > 500)}:00",
    "german": lambda t: f"{START + timedelta(seconds=t):%d.%m.%Y %H:%M:%S.%f}",
    "american": lambda t: f"{START + timedelta(days=2, seconds=t):%m/%d/%y %I:%M:%S.%f %p}",
    "named": lambda t: f"{START + timedelta(seconds=t):%d-%b-%Y %H:%M:%S.%f}",
    "unix": lambda t: 1.8e9 + t,
}


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("order", ["time", "sensor", "shuffled", "newest first"])
def test_rows_of_sensors_are_lined_up_by_their_times(take, stamp, order):
    rng = np.random.default_rng(len(stamp) + len(order))
    wanted = np.where(rng.random(X.shape) < 0.15, np.nan, X)
    wanted[[0, -1], 0], wanted[100:130], wanted[:20, 1] = 20, np.nan, np.nan
    cells = np.argwhere(np.isfinite(wanted))
    if order == "sensor":
        cells = cells[np.argsort(cells[:, 1], kind="stable")]
    cells = {"shuffled": rng.permutation(cells), "newest first": cells[::-1]}.get(order, cells)
    times = cells @ [5.01, 0.7] + rng.uniform(-1, 1, len(cells))  # read in turn, with jitter
    ids = [["3", "3.0"], ["04", "4"], ["x7", "x7"]]
    rows = [
        (ids[i][n % 2], STAMPS[stamp](t), wanted[n, i])
        for (n, i), t in zip(cells, times.tolist(), strict=True)
    ]
    assert_array_equal(take("id,time,T", rows, ["3.0", "4", "X7"], by="id").values, wanted)


def test_a_date_and_a_time_of_day(take):
    moments = [START + timedelta(seconds=10 * n) for n in range(300)]
    kept = np.arange(300) % 50 != 7
    for head, form in (("day,clock", "%d/%m/%Y,%H:%M:%S"), ("clock", "%H:%M:%S")):
        rows = [(f"{moments[n]:{form}}", *X[n]) for n in np.flatnonzero(kept)]
        assert_array_equal(take(head + ",a,b,c", rows).values, np.where(kept[:, None], X, np.nan))


def test_a_slower_sensor_is_silent_between_its_readings(take):
    rows = [(n, "ab"[i], X[n, i]) for n in range(300) for i in (0, 1) if i == 0 or n % 5 == 0]
    values = take("n,id,T", rows, "ab", "T", "id").values
    assert_array_equal(values[::5], X[::5, :2])
    assert np.isnan(values).sum() == 240


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (np.arange(5, 305) // 12, "is coarser than the readings"),
        (np.arange(300) % 170, "starts again"),
        (np.cumsum(np.random.default_rng(1).exponential(size=300)), "unevenly spaced"),
    ],
)
def test_times_that_give_no_grid_lose_no_row(take, times, words):
    taken = take("time,a,b,c", np.c_[times, X])
    assert_array_equal(taken.values, X)
    assert said(taken, words)


def test_repeated_and_wild_times(take):
    rows = np.c_[1e6 + np.arange(300), X].tolist()
    taken = take("time,a,b,c", [*rows[:10], [1e6 + 9, 1, 2, 3], *rows[10:]])
    assert_array_equal(taken.values, X)
    assert said(taken, "line 12: a sensor's second reading")
    assert_array_equal(take("time,a,b,c", [*rows[:9], ["time,a,b,c"], *rows[9:]]).values, X)
    taken = take("time,a,b,c", [[0, 1, 2, 3], *rows])
    assert_array_equal(taken.values[1001:], X)
    assert said(taken, "cut to 1000")


def test_with_no_time_rows_count_in_order(take):
    taken = take("id,T", [("ab"[n % 2], X[n // 2, n % 2]) for n in range(599)], "ab", by="id")
    assert_array_equal(taken.values[:299], X[:299, :2])
    assert said(taken, "299 to 300 rows, so they may be out of step")
    with pytest.raises(InputError, match="no row has 'c' under 'id', which holds 'a', 'b'"):
        take("id,T", [("a", 1.5), ("b", 2.5)], "ac", by="id")


CELLS = ["1", "2", "2", "0", "1.5", "-999", "", "nan", "1e300", "1+2i", "a", "10:00", "2026-01-01"]


@settings(max_examples=300)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=3, max_size=3), max_size=8), st.booleans()
)
def test_any_rows_give_readings_or_a_message(take, rows, is_long):
    try:
        values = take("time,a,b", rows, *(("12", "b", "a") if is_long else ("ab",))).values
    except InputError as error:
        assert "x.csv" in str(error)
    else:
        assert values.shape[1] == 2
        assert np.isfinite(values).any()
        assert not np.isinf(values).any()
