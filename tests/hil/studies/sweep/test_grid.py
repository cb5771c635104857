import sys

import pytest
from scipy import stats

from hil.studies.series.journal import Journal, Outcome
from hil.studies.sweep.figure_options import Choices
from hil.studies.sweep.grid import make_grid, parse_axis
from hil.studies.sweep.runner import SWEEP, run_sweep
from hil.studies.sweep.table import interval
from testbed.errors import InputError
from testbed.experiment import loads


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("air.carrier=433 MHz, 915MHz", "air.carrier", ["433 MHz", "915MHz"]),
        ("k=[],[{kind: fade, at: 1 s}]", "k", ["[]", "[{kind: fade, at: 1 s}]"]),
        ("""nodes["a=b"].name="x,y",it's,z""", 'nodes["a=b"].name', ['"x,y"', "it's", "z"]),
        (
            "fc.radio=soapy:driver=rtlsdr,serial=1,ip:a,"
            "soapy:driver=remote,remote:driver=x,soapy:a=b",
            "fc.radio",
            [
                "soapy:driver=rtlsdr,serial=1",
                "ip:a",
                "soapy:driver=remote,remote:driver=x",
                "soapy:a=b",
            ],
        ),
    ],
)
def test_values_are_split_at_bare_commas(text, key, values):
    assert parse_axis(text) == (key, values)


@pytest.mark.parametrize(
    ("vary", "changes", "words"),
    [
        (["steps"], [], "KEY=V1"),
        (["steps=1,,2"], [], "KEY=V1"),
        (["steps=1,1"], [], "repeated"),
        (["steps=1", "steps=2"], [], "twice"),
        (["seed=1,2"], [], "--seeds"),
        (["policy.total_powr=1,2"], [], "--vary.*total_power"),
        ([], ["steps=null"], "must end"),
        ([f"{key}={','.join(map(str, range(50)))}" for key in "abc"], [], "limit"),
    ],
)
def test_bad_input(vary, changes, words):
    with pytest.raises(InputError, match=words):
        make_grid(None, vary, 2, changes)


def test_runs_share_no_address():
    grid = make_grid(
        None, [], 1, ["fc.listen=tcp://127.0.0.1:7001", "fc.feed=tcp://127.0.0.1:7002"]
    )
    fc = loads(grid.points[0].text).fc
    assert (fc.listen, fc.feed) == (None, None)


def test_the_interval_is_students():
    values = [1.0, 4.0, 2.5, 3.0]
    mean, half = interval(values)
    assert (mean - half, mean + half) == pytest.approx(
        tuple(stats.ttest_1samp(values, 0).confidence_interval())
    )


def open_journal(folder, grid):
    return Journal(folder, SWEEP, grid.plan())


def test_a_folder_holds_one_sweep(tmp_path):
    grid = make_grid(None, ["steps=10,20"], 2, [])
    journal = open_journal(tmp_path, grid)
    journal.add(Outcome(0, 1, {"mse": 0.1}))
    journal.add(Outcome(0, 2, error="it failed"))
    with pytest.raises(InputError, match="another sweep is running"):
        open_journal(tmp_path, grid)
    journal.close()
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write('{"point":1,"se')
    journal = open_journal(tmp_path, grid)
    journal.add(Outcome(1, 1, {"mse": 0.2}))
    journal.close()
    journal = open_journal(tmp_path, make_grid(None, ["steps=10,20"], 3, []))
    assert set(journal.outcomes) == {(0, 1), (1, 1)}
    journal.close()
    with pytest.raises(InputError, match="3 seeds"):
        open_journal(tmp_path, grid)
    with pytest.raises(InputError, match="different sweep"):
        open_journal(tmp_path, make_grid(None, ["steps=10,20"], 3, ["process.alpha=0.5"]))
    with pytest.raises(InputError, match="holds no sweep"):
        open_journal(tmp_path.parent, grid)


def test_options_are_checked_before_a_folder_is_made(tmp_path, monkeypatch):
    grid = make_grid(None, [], 1, [])
    with pytest.raises(InputError, match="coherence"):
        run_sweep(grid, tmp_path / "out", choices=Choices(["coherense"]))
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"af-testbed\[dask\]"):
        run_sweep(grid, tmp_path / "out", scheduler="tcp://127.0.0.1:0")
    assert not (tmp_path / "out").exists()
