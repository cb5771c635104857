"""Run directories of each released format, never rewritten: every release must open them."""

import json
from pathlib import Path

import numpy as np
import pytest

from hil.runs.reader import Run
from hil.runs.summary import summarise
from testbed.model import process_of

STORED = sorted((Path(__file__).parents[2] / "stored").iterdir())


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_a_stored_run_opens_whole(folder):
    run, written = Run(folder), json.loads((folder / "summary.json").read_text())
    for figure in ("steps", "mse", "expected_mse", "ideal_mse", "coherence", "mean_power"):
        assert summarise(run)[figure] == pytest.approx(written[figure])
    assert np.mean(abs(run.estimate - run.theta) ** 2) == pytest.approx(written["mse"])
    assert abs(run.true_channel) == pytest.approx(np.tile([0.5, 0.25], (run.steps, 1)))
    assert process_of(run.experiment).take(0, run.steps) == pytest.approx(run.theta)
