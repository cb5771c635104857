"""The check's predicted MSEs, against the runs that it predicts."""

import json

import pytest

from testbed.experiment import template

POOR = "nodes.b.clock_allan_deviation=1e-8"


def test_the_predictions_are_those_of_the_runs(testbed, simulate, tmp_path):
    (tmp_path / "bench.yaml").write_text(template())
    output = testbed("check", "bench.yaml", "--out", "out", "--set", POOR, status=1)
    found = json.loads((tmp_path / "out/check.json").read_text())["forecast"]
    assert found["subset"]["nodes"] == ["a", "c", "d"] and found["recommended"] == "orthogonal"
    assert "--set air.access=orthogonal" in output and "an even split is assumed" in output

    common = (POOR, "steps=2000", f"air.step_rate={found['step_rate']}")
    changes = {"coherent": [], "subset": ["nodes.b=null"], "orthogonal": ["air.access=orthogonal"]}
    for name, change in changes.items():
        mse = simulate(*common, *change).summary["mse"]
        assert found[name]["mse"] == pytest.approx(mse, rel=0.15)


def test_a_poor_clock_does_not_fail_a_bench_with_orthogonal_access(testbed, tmp_path):
    (tmp_path / "bench.yaml").write_text(template())
    changes = ("--set", POOR, "--set", "air.access=orthogonal", "--set", "nodes.d=null")
    output = testbed("check", "bench.yaml", *changes)
    assert "Best for this bench: orthogonal access\n" in output
