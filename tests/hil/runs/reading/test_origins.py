"""An export carries the readings and the logger's times, so it can be joined to the table."""

import csv
from datetime import UTC, datetime

import numpy as np
from numpy.testing import assert_array_equal
from scipy.io import loadmat

import hil
from hil.runs.reading.export import export
from testbed.recording import format as fmt

START = datetime(2026, 3, 14, tzinfo=UTC).timestamp()


def test_each_step_has_its_readings_time_and_lines(tmp_path):
    values = np.random.default_rng(0).normal(size=(300, 2)).round(3)
    values[40:50], values[7, 0] = np.nan, np.nan
    lines, times, rows = np.full((300, 2), np.nan), np.full(300, np.nan), ["Roof", "at,id,T"]
    for step, node in np.argwhere(np.isfinite(values))[::-1]:
        times[step] = START + 60 * step + 2 * node
        stamp = f"{datetime.fromtimestamp(times[step], UTC):%y/%m/%d %H:%M:%S}"
        rows.append(f"{stamp},{'ab'[node]},{values[step, node]}")
        lines[step, node] = len(rows)
    (tmp_path / "log.csv").write_text("\n".join(rows))
    settings = {"steps": None, "process.by": "id", "nodes": [{"name": "a"}, {"name": "b"}]}
    settings["process.time_format"] = "%y/%m/%d"
    run = hil.run(None, settings, readings=tmp_path / "log.csv", out=tmp_path / "run", capture=True)
    wanted = {"readings": values, "logger_time": times, "logger_line": lines}

    (tmp_path / "log.csv").unlink()
    for suffix in ("npz", "mat", "csv"):
        export(run, tmp_path / f"x.{suffix}")
    again = hil.replay(run, out=tmp_path / "again")
    for arrays in (np.load(tmp_path / "x.npz"), loadmat(tmp_path / "x.mat"), again.arrays):
        for name, array in wanted.items():
            assert_array_equal(arrays[name].squeeze(), array)
    with (tmp_path / "x.csv").open() as file:
        labels = ("logger_time", "readings_b_real", "logger_line_a")
        table = np.array([[row[label] for label in labels] for row in csv.DictReader(file)], float)
    assert_array_equal(table, np.c_[times, values[:, 1], lines[:, 0]])

    (run.folder / fmt.ORIGINS).unlink()  # as in a run of an earlier release
    assert hil.open_run(run.folder).arrays.keys() == run.arrays.keys() - wanted.keys()
