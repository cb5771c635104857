import numpy as np
import pytest
from typer.testing import CliRunner

import hil
from hil.cli import app
from testbed.errors import InputError
from testbed.experiment import load
from testbed.inputs.readings import take_readings


@pytest.fixture
def fit(tmp_path):
    def call(head, values, *options, out="bench/fitted.yaml"):
        table = tmp_path / "log.csv"
        table.write_text(
            head + "\n" + "".join(",".join(map(str, row)) + "\n" for row in values), "utf-8"
        )
        arguments = ["fit", str(table), "--out", str(tmp_path / out), *options]
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        return load(tmp_path / out), " ".join(done.output.split())

    return call


def test_the_file_holds_the_fit_and_runs(fit, made_up, tmp_path):
    readings = 1e5 + made_up(0, 0.98, [0.05, 0.2], 3000, missing=0.05) / 100
    rows = np.c_[np.arange(3000) * 2, readings]
    experiment, output = fit("time,fc,no: #2\nmin,Pa,Pa", rows)
    process, nodes = experiment.process, experiment.nodes
    assert "The model fits well" in output
    assert (process.unit, process.interval, process.real) == ("Pa", 120, True)
    assert [process.mean + node.offset for node in nodes] == pytest.approx(
        np.nanmean(readings, 0), abs=1e-3
    )
    assert [n.noise_variance * process.scale**2 for n in nodes] == pytest.approx(
        [4.5e-5, 18e-5], rel=0.2
    )
    assert 'readings: "../log.csv"' in (tmp_path / "bench/fitted.yaml").read_text()
    assert take_readings(process.readings, [n.column for n in nodes], None).values.shape == (
        3000,
        2,
    )

    summary = hil.run(tmp_path / "bench/fitted.yaml", out=tmp_path / "run").summary
    assert summary["steps"] == 3000
    assert summary["consistency"] == pytest.approx(1, abs=0.1)
    assert summary["mse_to_wired"] < 0.2 * summary["expected_mse"]

    with pytest.raises(InputError, match="already exists"):
        fit("a", readings[:, :1])


def test_one_series_is_one_nodes_readings(fit, made_up):
    rows = np.c_[np.arange(500), made_up(0, 0.9, [0.1], 500), np.arange(500) % 7]
    experiment, output = fit("n,T,other", rows, "--column", "T")
    assert [node.column for node in experiment.nodes] == ["T"]
    assert (experiment.process.source, experiment.process.column) == (None, None)
    assert "one node's readings" in output


def test_sensors_with_nothing_in_common_still_give_a_valid_file(fit):
    noise = np.random.default_rng(0).normal(size=500)
    experiment, output = fit("a,b", np.c_[noise, -noise], "--nodes", "a,b")
    assert experiment.nodes[0].noise_variance > 100
    assert "nothing but noise" in output


def test_fine_readings_get_a_link_that_keeps_up(fit, made_up):
    experiment, output = fit("a", made_up(0, 0.99999, [1e-6], 2000))
    assert experiment.simulator.clock_allan_deviation < 1e-9
    assert "simulates steadier ones" in output


def test_a_stuck_sensor_is_left_out_unless_it_is_asked_for(fit, made_up):
    readings = np.c_[made_up(0, 0.9, [0.1, 0.1], 200), np.full(200, 85)]
    rows = [(n, i + 1, x) for (n, i), x in np.ndenumerate(readings)]
    experiment, output = fit("n,id,T", rows, "--by", "id")
    assert (experiment.names, experiment.process.column) == (["1", "2"], "T")
    assert "'3' reads 85 throughout, so it was left out" in output
    with pytest.raises(InputError, match="'3' reads 85 throughout, so it cannot"):
        fit("n,id,T", rows, "--by", "id", "--nodes", "1,3", out="other.yaml")


@pytest.mark.parametrize(
    ("head", "options", "words"),
    [
        ("T,RH", [], "do not look like readings of one quantity"),
        ("real,imag", [], "holds complex numbers"),
        ("a,b", ["--nodes", "a,c"], "no column 'c'"),
        ("a,b", ["--nodes", "a,A"], "names a column twice"),
        ("a,b", ["--nodes", "a,"], "different sensors"),
        ("a,b", ["--nodes", "a", "--column", "b"], "needs --by"),
        ("a,b", ["--by", "a"], "has only 1 readings"),
    ],
)
def test_bad_input_leaves_no_file(fit, made_up, tmp_path, head, options, words):
    with pytest.raises(InputError, match=words):
        fit(head, made_up(0, 0.9, [0.1, 0.1], 100) + np.array([0, 50]), *options)
    assert not (tmp_path / "bench").exists()
