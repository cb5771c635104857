"""Runs and captures of each released format, never rewritten: every release must open them."""

import json
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.runs.reading.run import Run
from hil.runs.summary import summarise
from testbed.model import process_of

STORED = Path(__file__).parents[2] / "stored"
FIGURES = ("steps", "mse", "expected_mse", "ideal_mse", "coherence", "mean_power")


def each(pattern):
    return pytest.mark.parametrize("folder", sorted(STORED.glob(pattern)), ids=lambda x: x.name)


@each("*")
def test_a_stored_run_opens_whole(folder):
    run, written = Run(folder), json.loads((folder / "summary.json").read_text())
    summary = summarise(run)
    for figure in FIGURES:
        assert summary[figure] == pytest.approx(written[figure])
    assert abs(run.true_channel) == pytest.approx(np.tile([0.5, 0.25], (run.steps, 1)))
    if run.experiment.process.readings:  # whose table is not stored
        assert np.mean(abs(run.estimate - run.wired) ** 2) == pytest.approx(written["mse_to_wired"])
    else:
        assert np.mean(abs(run.estimate - run.theta) ** 2) == pytest.approx(written["mse"])
        assert process_of(run.experiment).take(0, run.steps) == pytest.approx(run.theta)


@each("*-capture")
def test_a_stored_capture_replays_to_its_own_estimates(folder, tmp_path):
    run, again = Run(folder), hil.replay(folder, out=tmp_path / "again")
    assert run.steps == again.steps == 150 and not again.erased.any()
    for name in ("estimate", "expected_mse", "channel", "gains"):
        np.testing.assert_allclose(again.arrays[name], run.arrays[name], rtol=1e-5, atol=1e-5)


def test_every_format_has_its_fixtures(testbed):
    kinds = {(Run(x).header.format, Run(x).header.kind) for x in STORED.iterdir()}
    assert kinds == {(version, kind) for version in (1, 2) for kind in ("air", "model")}
    testbed("report", *STORED.iterdir(), "--out", "all.html")
