"""`testbed paper FILE`. benchmarks/paper.py makes the whole figure on `loopback`."""

import csv

import numpy as np
import pytest
from scipy import special

from hil.paper import measured
from hil.paper.one_step import theory_mse, theory_outage
from hil.paper.points import as_in_the_paper, fades, points
from hil.process.progress import Progress
from hil.studies.series.attempt import Attempt
from hil.studies.series.runner import Planned
from hil.studies.series.watchdog import Watchdog
from rigs.campaign import unplug
from testbed.errors import InputError, RunError
from testbed.experiment import load, override, template


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def point(draws, nodes, kind, *overrides):
    paper, _ = as_in_the_paper(load(None, overrides))
    return next(x for x in points(paper, draws) if (len(x.nodes), x.policy.kind) == (nodes, kind))


def test_the_fades_are_independent_and_rayleigh_between_the_draws_too():
    values = fades(0, 2, 4000, 8)
    assert abs(np.mean(values[8::8] * values[:-8:8].conj())) < 0.04
    for part in (values[::8], values[4::8]):
        assert np.mean(abs(part) ** 2 < 0.5) == pytest.approx(1 - np.exp(-0.5), abs=0.02)
    assert np.allclose(fades(0, 1, 4000, 8)[:, 0], values[:, 0])


def test_the_theory_of_one_node_has_a_closed_form():
    # The node is noiseless and at its limit, so the SNR is exponential with a mean of 150/4/0.5.
    alone = point(2, 1, "equal", "nodes.a.noise_variance=0")
    assert theory_mse(alone) == pytest.approx(np.exp(2 / 75) * special.exp1(2 / 75) / 75, rel=0.03)
    assert theory_outage(alone, 0.1) == pytest.approx(1 - np.exp(-8 / 75))


def test_the_command_measures_both_figures(testbed, tmp_path):
    (tmp_path / "lab.yaml").write_text(template())
    words = ["paper", "lab.yaml", "--out=f", "--backend=model", "--set=node_count=2"]
    output = testbed(*words, "--set=air.access=orthogonal", "--draws=1500")
    assert output.startswith("6 runs of 1500 fades") and "air.access" in output
    mses, outages = rows(tmp_path / "f/fig1_mse.csv"), rows(tmp_path / "f/fig6_outage.csv")
    assert list(mses[0]) == ["nodes", "policy", "measured", "low", "high", "theory"]
    assert list(outages[0]) == ["target", "measured", "low", "high", "theory"] and len(mses) == 6
    for row in mses:
        assert float(row["low"]) < float(row["measured"]) < float(row["high"])
        assert float(row["measured"]) == pytest.approx(float(row["theory"]), rel=0.1)
    for row in outages:
        assert float(row["measured"]) == pytest.approx(float(row["theory"]), abs=0.05)
    assert len(list((tmp_path / "f").iterdir())) == 6


def test_the_loop_follows_the_fades_as_well_as_the_equations_do(tmp_path):
    found = []
    for change in ("simulator.clock_allan_deviation=1e-10", "backend=model"):
        (scratch := tmp_path / change).mkdir()
        run = Planned(0, 1, point(20, 2, "sum-power", change), "")
        outcome = measured._measure([run], 20, Attempt(0, 1, scratch, lambda: False))
        found.append(outcome.figures["mse measured"])
    assert found[0] == pytest.approx(found[1], rel=0.1)


def test_on_radios_the_fades_are_emulated_and_a_run_that_loses_one_is_made_again(
    make_virtual_bench, tmp_path, monkeypatch, capsys
):
    bench = make_virtual_bench(overrides=["node_count=1", "nodes.a.distance=0.4"])
    listen, unplugged = Watchdog.listen, []

    def unplug_in_the_first_steps(watchdog, who, status):
        if isinstance(status, Progress) and status.steps and not unplugged:
            unplugged.append(unplug(bench, 1, 0.3))
        listen(watchdog, who, status)

    monkeypatch.setattr(Watchdog, "listen", unplug_in_the_first_steps)
    monkeypatch.setattr("hil.paper.points.POLICIES", ["equal"])
    on_radios = override(bench.experiment, ["nodes.a.distance=8", "policy.total_power=30"])
    measured.measure_figures(on_radios, tmp_path, 4, print, print, lambda: False)
    (row,) = rows(tmp_path / "fig1_mse.csv")
    # The real path alone would give 0.25, which is the least that this sensor's noise allows.
    assert float(row["measured"]) == pytest.approx(float(row["theory"]), rel=0.1)
    assert float(row["theory"]) > 0.35
    assert "failed (1 node, equal): node a was lost during the run" in capsys.readouterr().err
    assert not any(radio.settings.tx_on for radio in bench.simulator.radios)


def test_a_failure_keeps_the_points_before_it_and_the_same_call_resumes(tmp_path, monkeypatch):
    made, broken, measure = [], [1], measured._measure

    def failing(runs, draws, attempt):
        point = runs[attempt.point].experiment
        if len(point.nodes) in broken:
            raise RunError("it broke")
        made.append(len(point.nodes))
        if len(made) == 2:
            with pytest.raises(InputError, match="another `testbed paper` is running"):
                call("out")
        return measure(runs, draws, attempt)

    def call(name, draws=5):
        bench = load(None, ["backend=model", "node_count=2"])
        return measured.measure_figures(bench, tmp_path / name, draws, print, print, lambda: False)

    monkeypatch.setattr(measured, "_measure", failing)
    with pytest.raises(RunError, match=r"1 node, equal: it broke\nWhat was.*resumes"):
        call("out")
    assert [row["nodes"] for row in rows(tmp_path / "out/fig1_mse.csv")] == ["2"] * 3
    with pytest.raises(InputError, match="other settings or values"):
        call("out", 6)
    text = (kept := tmp_path / "out/unfinished.jsonl").read_text()
    kept.write_text(text.replace('measured":0.', 'measured":0.0', 1))  # It is measured again.
    broken.clear()
    (tmp_path / "out/.running").mkdir()  # as a command that is killed leaves it
    files = call("out")
    assert made == [2, 2, 2, 2, 1, 1, 1] and sorted(files) == sorted((tmp_path / "out").iterdir())
    for resumed, whole in zip(files, call("whole"), strict=True):
        assert resumed.suffix != ".csv" or resumed.read_text() == whole.read_text()
    with pytest.raises(InputError, match="already exists"):
        call("out")


@pytest.mark.parametrize(
    "content", ["", "[]", '{"release": "0.1", "fingerprint": "", "places": {}}']
)
def test_points_of_unknown_origin_are_refused_and_kept(tmp_path, content):
    (tmp_path / "unfinished.json").write_text(content)
    with pytest.raises(InputError, match="hoose another --out"):
        measured.measure_figures(
            load(None, ["backend=model"]), tmp_path, 5, print, print, lambda: False
        )
    assert (tmp_path / "unfinished.json").read_text() == content
