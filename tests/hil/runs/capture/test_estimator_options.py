"""A replay that names the run's own estimator again gives it the run's options."""

import shutil
from contextlib import closing

import numpy as np
import pytest

import hil
from hil.runs.capture.replay import Replay


class Shrunk:
    def __init__(self, share=1.0, mse=1.0):
        self.share, self.mse = share, mse

    def update(self, received, gain, noise):
        return self.share * received / np.where(gain, gain, np.inf), np.full(len(gain), self.mse)


NAME = f"{__name__}:Shrunk"
OPTIONS = {"share": 0.5, "mse": 3}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    changes = {"steps": 200, "filter.options": OPTIONS}
    return hil.run(None, changes, estimator=NAME, capture=True, out=tmp_path_factory.mktemp("r"))


@pytest.mark.parametrize("with_file", [False, True])
@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize(
    "changes, options",
    [
        ([f"filter.kind={NAME}"], OPTIONS),
        (["filter.options.mse=4", f"filter.kind={NAME}"], {"share": 0.5, "mse": 4}),
        ([f"filter.kind={NAME}", "filter.options=null"], {}),
        (["filter.kind=other:Estimator"], {}),
        ([], {}),
    ],
)
def test_options_are_kept_for_that_estimator_alone(
    live, tmp_path, bare, with_file, changes, options
):
    skipped = shutil.ignore_patterns("*.journal") if bare else None
    folder = shutil.copytree(live.folder, tmp_path / "r", ignore=skipped)
    own = hil.load(None, ["steps=200"]) if with_file else None
    with closing(Replay(folder, own, changes)) as job:
        assert job.experiment.filter.options == options


def test_the_estimates_are_the_live_ones(live, tmp_path):
    again = hil.replay(live, estimator=NAME, out=tmp_path / "r")
    assert np.array_equal(again.estimate, live.estimate)
    assert again.summary["expected_mse"] == pytest.approx(3)
