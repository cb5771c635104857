import csv
import json
import time
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.studies.series.attempt import Attempt
from hil.studies.sums.bench import for_sums
from hil.studies.sweep.functions import UserFunction
from hil.studies.sweep.trial import run_trial
from testbed.errors import InputError, RunError, UserCodeHung

SUMS = Path(__file__).parents[4] / "examples/sums.yaml"
TRIALS = """\
import numpy as np

def add(bench):
    vectors = np.random.default_rng(bench.experiment.seed).normal(size=(len(bench.nodes), 2000))
    truth = vectors.sum(axis=0)
    miss = np.mean((bench.sum(vectors).value - truth) ** 2) / np.mean(truth**2)
    return {"miss_db": 10 * np.log10(miss), "first": truth[0], "unknown": np.nan}

def divides(bench):
    return {"ratio": 1 / 0}
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trials.py").write_text(TRIALS)
    return tmp_path


@pytest.fixture
def drawn(monkeypatch):
    """The Curves of the figures, which are not really drawn."""
    figures = []
    monkeypatch.setattr("hil.studies.sweep.plot.plot_sweep", lambda _, x, __: figures.append(x))
    return figures


def test_a_trials_numbers_stand_beside_the_benchs_and_an_edit_is_noticed(here, drawn):
    def sweep(**more):
        options = {"seeds": 2, "backend": "model", "workers": 1, "out": "out"}
        vary = {"nodes.*.power_limit": [1e4, 1e6]}
        return hil.run_sweep(SUMS, vary, **options | {"trial": "trials:add"} | more)

    with pytest.warns(hil.TestbedWarning, match="unknown is not known at 2 of 2 points"):
        first = sweep()
    assert list(first.plots) == ["miss_db", "first", "unknown", "nmse_db"]
    for row in first.rows:
        truth = np.random.default_rng(row["seed"]).normal(size=(4, 2000)).sum(axis=0)
        assert (row["first"], row["unknown"], row["calls"]) == (truth[0], None, 1)
        assert row["nmse_db"] == pytest.approx(row["miss_db"])
        assert 0.5 < row["measured_power_d"] / row["nodes.*.power_limit"] <= 1
        assert "mse" not in row
    weak, strong = (row["miss_db_mean"] for row in first.means)
    assert weak - strong == pytest.approx(20, abs=0.01)

    with pytest.warns(hil.TestbedWarning, match="kept from an earlier sweep"):
        with pytest.raises(InputError, match=r"did you mean miss_db\?\nThe runs are kept"):
            sweep(figure="mis_db")
        again = sweep(figure="miss_db", labels={"miss_db": "Error", 1e4: "low", 1e6: "high"})
    assert (again.resumed, again.rows) == (4, first.rows)
    assert (drawn[-1].y_name, drawn[-1].categories) == ("Error", ["low", "high"])

    (here / "trials.py").write_text(TRIALS.replace("truth[0]", "7"))
    edited = sweep(figure="first")
    assert (edited.resumed, {row["first"] for row in edited.rows}) == (0, {7})
    with pytest.raises(InputError, match="holds a different sweep"):
        sweep(trial="trials:divides")


def test_a_trial_that_raises_is_named_once_with_its_line(testbed, here, drawn):
    words = ["sweep", SUMS, "--backend=model", "--trial=trials:divides", "--seeds=1", "--out=o"]
    output = testbed(*words, "--vary=policy.total_power=1,2", "--workers=1", status=1)
    assert output.count("trials.py, line 10: ZeroDivisionError") == 1
    assert "policy.total_power has no effect: it is for tracking" in output
    rows = csv.DictReader((here / "o/sweep.csv").read_text().splitlines())
    assert [row["status"] for row in rows] == ["failed"] * 2


def test_a_campaign_of_trials_keeps_its_measurements(here, drawn):
    pytest.importorskip("iio")
    options = {"seeds": 1, "backend": "virtual", "out": "out", "figure": "miss_db", "keep": True}
    options |= {"trial": "trials:add", "overrides": {"node_count": 1}}
    (row,) = hil.run_sweep(SUMS, **options).rows
    assert (
        row["tries"] == 1
        and row["nmse_db"] == pytest.approx(row["miss_db"])
        and row["nmse_db"] < -25
    )
    assert hil.open_run(here / "out" / row["run"]).summary["complete"]
    # The campaign looks for drift in this figure. Node a's channel is 1 over its distance of 2.
    stored = json.loads((here / "out/journal.jsonl").read_text())
    assert stored["channels"] == {"a": pytest.approx(-6, abs=0.5)}
    (here / "trials.py").write_text(TRIALS + "# an edit\n")
    with pytest.raises(InputError, match="the code of trials:add has changed"):
        hil.run_sweep(SUMS, **options)


def test_a_trial_that_uses_a_class_has_the_same_digest_each_time():
    def digest(value):
        def trial(bench):
            return {"x": Model.value}

        Model = type("Model", (), {"value": value})
        return UserFunction.of("trial", "mine", trial, None).digest

    assert digest(1) == digest(1) != digest(2)


def one_run(function, folder, interrupted=lambda: False):
    experiment = for_sums(hil.load(SUMS, ["backend=model"]))
    trial = UserFunction.of("trial", "mine", function, None)
    return run_trial(trial, experiment, folder, Attempt(0, 1, folder, interrupted), {"seed"})


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (None, "must return a dict of numbers.* not None"),
        (0.97, "must return a dict"),
        ({"curve": [1, 2]}, "for 'curve', must give one real number, not \\[1, 2\\]"),
        ({"z": 1j}, "one real number"),
        ({3: 1.0}, "must name each number with text"),
        ({"seed": 1}, "another column of that name"),
    ],
)
def test_a_trial_that_returns_nonsense_is_named_with_its_line(result, words, tmp_path):
    with pytest.raises(InputError, match=rf"^trial mine \(.*test_trial.py, line \d+\).*{words}"):
        one_run(lambda bench: result, tmp_path)


def test_a_failure_of_the_bench_may_be_tried_again(tmp_path):
    def closes(bench):
        bench.close()
        bench.sum(np.ones((4, 1)))

    with pytest.raises(RunError, match=r"line \d+: RunError: the bench is closed"):
        one_run(closes, tmp_path)


def test_an_interruption_ends_the_bench_and_then_a_trial_that_hangs(tmp_path):
    def hangs(bench):
        (bench.folder / "hanging").touch()
        time.sleep(60)

    with pytest.raises(UserCodeHung, match=r"trial mine was stopped .* line \d+"):
        one_run(hangs, tmp_path, (tmp_path / "hanging").exists)
    assert not hil.open_run(tmp_path).summary["complete"]
