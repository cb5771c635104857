"""A source beside the readings: the nodes send the readings, and the source scores them."""

import numpy as np
import pytest

import hil
from sensor_node.sources import source_for
from testbed.experiment import load
from testbed.link.messages import agreed_settings
from testbed.model import GaussMarkov

STEPS = 2000
THETA = GaussMarkov(0.95, 1, 3, real=True).take(0, STEPS).real
NOISES = np.random.default_rng(0).normal(size=(STEPS, 4)) * np.sqrt(0.2)
SETTINGS = {"steps": None, "nodes.*.noise_variance": 0.2, "nodes.*.power_limit": 3000}
SETTINGS |= {"policy.total_power": 3000, "fc.feed": None}
CLAIM = "times what the filter expected, so expected_mse is too low"


def scored(readings, out, source=THETA, backend="model", **more):
    return hil.run(
        None, SETTINGS, backend=backend, out=out, source=source, readings=readings, **more
    )


@pytest.mark.parametrize(
    ("readings", "is_wrong"),
    [
        (THETA[:, None] + NOISES, False),
        (THETA[:, None] + NOISES[:, :1] + 0 * NOISES, True),
        (THETA[:, None] * [1.0, 1.1, 1.4, 1.5] + NOISES, True),
    ],
    ids=["as modelled", "correlated", "unequal gains"],
)
def test_the_true_error_is_shown_and_a_false_claim_is_told(tmp_path, readings, is_wrong):
    run = scored(readings, tmp_path / "run")
    assert run.summary["mse"] == pytest.approx(np.mean(abs(run.estimate - THETA) ** 2))
    assert (run.summary["mse_over_expected"] > 1.5) == is_wrong
    assert any(CLAIM in text for text in run.warnings) == is_wrong == bool(run.warnings)


def test_the_truth_survives_a_capture_and_its_replay(tmp_path):
    readings = THETA[:, None] + NOISES[:, :1] + 0 * NOISES
    run = scored(readings, tmp_path / "run", backend="loopback", capture=True)
    assert run.summary["mse_to_wired"] < 0.1 * run.summary["mse"]
    (run.folder / "source.csv").unlink()
    again = hil.replay(run, out=tmp_path / "again")
    np.testing.assert_array_equal(again.theta, THETA)
    assert again.summary["mse"] == run.summary["mse"]
    assert any(CLAIM in text for text in again.warnings)

    # The source is gone, as on a node's host.
    experiment = load(run.folder / "experiment.yaml")
    assert source_for(experiment, 1).take(0, 5) == pytest.approx(readings[:5, 1])
    assert agreed_settings(experiment, "b")["process.source"] == "unset"


def test_a_source_that_cannot_be_the_truth_is_refused_or_told(tmp_path):
    readings = THETA[:, None] + NOISES
    run = scored(readings, tmp_path / "short", THETA[:500])
    assert run.steps == 500 and "has 500 rows, and the readings make 2000" in run.warnings[0]
    with pytest.raises(hil.InputError, match="cannot be the truth of real readings"):
        scored(readings, tmp_path / "complex", THETA + 1j)
    np.savetxt(tmp_path / "two.csv", NOISES[:, :2], delimiter=",", header="x,y", comments="")
    with pytest.raises(hil.InputError, match="must have one series, and it has 'x', 'y'"):
        scored(readings, tmp_path / "two", tmp_path / "two.csv")
