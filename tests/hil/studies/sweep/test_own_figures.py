import csv
import json
import shutil
import time

import numpy as np
import pytest

import hil
from hil.studies.sweep.grid import make_grid
from hil.studies.sweep.metrics import make_metrics, score
from testbed.usercode import plugins

METRICS = """
def worst(run):
    return abs(run.estimate - run.theta).max()

def last(run):
    return run.estimate[-1].real

def raises(run):
    return 1 / 0
"""


def test_metrics_and_kept_runs_from_the_command_line(testbed, tmp_path):
    (tmp_path / "mine.py").write_text(METRICS)
    words = ["sweep", "--backend=model", "--set=steps=50", "--seeds=1", "--workers=1", "--out=o"]
    words += ["--vary=policy.total_power=10,100", "--metric=mine:worst"]
    testbed(*words, "--keep", "--x=total_power_dbm", "--figure=worst", "--figure=snr_db")
    drawn = {path.name for path in (tmp_path / "o").glob("*.p[nd]?")}
    assert drawn == {"sweep.png", "sweep.pdf", "sweep-snr_db.png", "sweep-snr_db.pdf"}
    made = (tmp_path / "o/runs/point1-seed1/format.json").stat().st_mtime_ns

    # New metrics are given the run that was kept. The run that was removed is made again.
    shutil.rmtree(tmp_path / "o/runs/point2-seed1")
    output = testbed(*words, "--keep", "--metric=mine:last", "--metric=mine:raises", status=1)
    assert "mine.py, line 9: ZeroDivisionError" in output and "empty in 2 of 2 runs" in output
    assert made == (tmp_path / "o/runs/point1-seed1/format.json").stat().st_mtime_ns
    rows = list(csv.DictReader((tmp_path / "o/sweep.csv").read_text().splitlines()))
    assert [(row["status"], row["raises"]) for row in rows] == [("ok", "")] * 2
    for row in rows:
        run = hil.open_run(tmp_path / "o" / row["run"])
        assert run.experiment.policy.total_power == float(row["policy.total_power"])
        assert float(row["worst"]) == abs(run.estimate - run.theta).max()
        assert float(row["last"]) == run.estimate[-1].real
        assert float(row["tx_power_dbm_a"]) == run.summary["tx_power_dbm"]["a"]
        assert (row["simulated"], row["ideal_source"]) == ("True", "simulator")


def test_a_metric_that_moves_or_is_edited_spoils_no_other_figure(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.studies.sweep.plot.plot_sweep", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "restless.py").write_text(
        "def edits(run):\n"
        "    if run.experiment.seed == 2:\n"
        "        print('# an edit', file=open(__file__, 'a'))\n"
    )
    (tmp_path / "moving.py").write_text("import os\ndef away(run):\n    os.chdir(run.folder)\n")
    options = {"backend": "model", "overrides": {"steps": 20}, "workers": 1, "out": "out"}
    with pytest.warns(hil.TestbedWarning, match="the file of metric edits changed"):
        sweep = hil.run_sweep(seeds=3, metrics=["moving:away", "restless:edits"], **options)
    assert [row["status"] for row in sweep.rows] == ["ok"] * 3


def test_a_metric_that_hangs_is_named_and_can_be_given_up(simulate, monkeypatch):
    monkeypatch.setattr("testbed.usercode.guard.HANG", 0.2)
    run, heard = simulate("backend=model", "steps=10"), []
    metrics = make_metrics({"stuck": lambda run: time.sleep(60)}, None)
    with plugins.watching(heard.append, lambda: bool(heard)):
        (error,) = score(run, metrics).errors
    assert heard[0].text.startswith("metric stuck has not returned") and "was stopped" in error


def test_arrays_and_functions_from_python(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.studies.sweep.plot.plot_sweep", lambda *_: None)
    truth, channels = np.sin(np.arange(40) / 3), np.full((40, 4), 0.25j)
    metrics = {"peak": lambda run: run.theta.real.max(), "h": lambda run: abs(run.channel).mean()}
    options = {"backend": "model", "overrides": {"steps": None}, "channels": channels, "seeds": 1}
    options |= {"metrics": metrics, "workers": 1, "out": tmp_path, "figure": ["mse", "peak"]}
    for source, lines in ((truth, 1), (truth, 1), (truth / 2, 2)):
        (row,) = hil.run_sweep(source=source, **options).rows
        assert (row["steps"], row["peak"], row["h"]) == (40, pytest.approx(source.max()), 0.25)
        assert len((tmp_path / "journal.jsonl").read_text().splitlines()) == lines
    assert json.loads((tmp_path / "sweep.json").read_text())["seeds"] == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"figure": []}, "column's name"),
        ({"figure": ["mse", 3]}, "column's name"),
        ({"figure": ["mse", "snr"]}, "snr_db"),
        ({"x": "total_power_db"}, "--x.*total_power_dbm"),
        ({"metrics": [3]}, "a function from a Run"),
        ({"metrics": ["worst"]}, "MODULE:FUNCTION"),
        ({"metrics": "no_such_module:f"}, "cannot import"),
        ({"metrics": {"mse": len}}, "another column"),
        ({"metrics": [lambda run: 1, lambda run: 2]}, "another column"),
        ({"trial": "add"}, "--trial 'add': write MODULE:FUNCTION"),
        ({"trial": "no_such_module:f"}, "cannot import"),
        ({"trial": 3}, "a function from a Bench"),
        ({"trial": len, "policy": "equal"}, "is for tracking"),
        ({"labels": {"mes": "Error"}}, "--label.*did you mean mse"),
        ({"labels": ["mse"]}, "OLD=NEW"),
        ({"labels": {"mse": 3}}, "labels must be"),
        ({"title": r"$\nonsense$"}, "the formula in .* cannot be drawn"),
        ({"vary": [("steps", [1])]}, "vary must be"),
        ({"source": [1.0, np.nan]}, "finite"),
        ({"readings": np.ones((5, 3))}, "3 columns"),
    ],
)
def test_bad_arguments_leave_nothing(options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hil.InputError, match=words):
        hil.run_sweep(backend="model", **options)
    assert not any(tmp_path.iterdir())


def test_a_metric_must_give_one_real_number(simulate):
    good = {"flag": np.True_, "count": 3, "nan": np.nan, "none": None}
    bad = {"complex": 1j, "array": np.ones(1), "text": "1", "ragged": [[1], 2]}
    metrics = make_metrics({k: lambda run, x=x: x for k, x in (good | bad).items()}, None)
    scores = score(simulate("backend=model", "steps=5"), metrics)
    assert scores.values == {"flag": 1, "count": 3, "nan": None, "none": None}
    assert [error.split()[1] for error in scores.errors] == list(bad)


def test_a_metric_is_found_beside_the_file_and_an_edit_changes_its_digest(tmp_path):
    (tmp_path / "b.yaml").write_text("{backend: model, steps: 20, nodes: [{name: a}]}")
    digests = set()
    for text in (METRICS, METRICS.replace("max", "min")):
        (tmp_path / "mine.py").write_text(text)
        digests.add(make_grid(tmp_path / "b.yaml", [], 1, [], ["mine:worst"]).metrics[0].digest)
    assert len(digests) == 2
