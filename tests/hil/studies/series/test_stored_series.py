"""The folders of sweeps and of `testbed paper` that release 466c136 stored."""

import csv
import shutil
from pathlib import Path

import pytest

import hil
from hil.paper.measured import measure_figures

STORED = Path(__file__).parents[3] / "stored"
SWEEPS = {
    "sweep-466c136": (
        ["nodes.a.power_limit=10,100"],
        ["node_count=2", "steps=50", "policy.kind=min-total", "policy.target_mse=0.001"],
        "model",
    ),
    "campaign-466c136": (["policy.total_power=10,30"], ["node_count=1", "steps=50"], "virtual"),
}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def sweep_again(name, out, seeds):
    vary, overrides, backend = SWEEPS[name]
    return hil.run_sweep(vary=vary, overrides=overrides, backend=backend, seeds=seeds, out=out)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_finished_sweep_is_drawn_again_with_the_numbers_that_it_stored(name, tmp_path):
    out = shutil.copytree(STORED / name, tmp_path / name)
    for file in out.glob("*.csv"):
        file.unlink()
    sweep = sweep_again(name, out, 2)
    assert sweep.plot.stat().st_size and not sweep.problems
    for file in ("sweep.csv", "means.csv"):
        for old, new in zip(table(STORED / name / file), table(out / file), strict=True):
            assert old.items() <= new.items()
    for file in ("journal.jsonl", "sweep.json"):
        assert (out / file).read_bytes() == (STORED / name / file).read_bytes()
    assert any("out of reach" in text for text in sweep.warnings) == (name == "sweep-466c136")


def test_no_run_of_this_release_is_added_to_it(tmp_path):
    out = shutil.copytree(STORED / "sweep-466c136", tmp_path / "out")
    with pytest.raises(hil.InputError, match=r"another release, af-testbed 0\.3\.0.*the 2 runs"):
        sweep_again("sweep-466c136", out, 3)
    assert len(table(out / "sweep.csv")) == 4 and (out / "sweep.png").exists()


def test_the_points_of_an_unfinished_paper_are_drawn_again(tmp_path):
    out = shutil.copytree(STORED / "paper-466c136", tmp_path / "out")
    for file in out.glob("*.csv"):
        file.unlink()
    bench = hil.load(STORED / "paper-466c136.yaml", ["backend=model"])
    with pytest.raises(hil.InputError, match="another release"):
        measure_figures(bench, out, 20, print, print, lambda: False)
    for name in ("fig1_mse.csv", "fig6_outage.csv", "unfinished.json"):
        assert (out / name).read_text() == (STORED / "paper-466c136" / name).read_text()
    assert (out / "fig1_mse.png").exists()
