"""Runs and captures of past releases, never rewritten: every release must open them.

Release e494fa2 wrote those of format 1, and f63904a those of format 2. For each run, exports.json
holds the `digests` of the three files that `testbed export` of its own release made.
"""

import json
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import hil
from hil.runs.reading.export import export
from hil.runs.reading.run import Run
from hil.runs.summary import summarise
from testbed.model import process_of

STORED = Path(__file__).parents[2] / "stored"
FIGURES = ("steps", "mse", "expected_mse", "ideal_mse", "coherence", "mean_power")
EXPORTS = json.loads((STORED / "exports.json").read_text())


def each(pattern):
    return pytest.mark.parametrize("folder", sorted(STORED.glob(pattern)), ids=lambda x: x.name)


def digests(path):
    """Of a CSV file's bytes, or of each array's type, shape and bytes, as the others hold dates."""
    if path.suffix == ".csv":
        return digest(path.read_bytes())
    arrays = loadmat(path) if path.suffix == ".mat" else dict(np.load(path))
    arrays["nodes"] = np.hstack(arrays["nodes"].ravel())  # In a .mat file they are a cell array.
    return {
        name: f"{x.dtype.str} {x.shape} {digest(x.tobytes())}"
        for name, x in arrays.items()
        if not name.startswith("__")
    }


def digest(data):
    return sha256(data).hexdigest()[:16]


def rounding():
    """An export turns the channels and gains, and processors differ in the last bit of that."""
    angles = np.arange(1000) / 1000
    return digest(((angles + 0.3j) * np.exp(1j * angles)).tobytes())


@each("format-*")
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


@each("format-*")
def test_a_stored_run_exports_bit_for_bit_as_its_release_did(folder, tmp_path):
    if rounding() != EXPORTS["rounding"]:
        pytest.skip("this machine rounds otherwise than the one that made the exports")
    for suffix in ("npz", "mat", "csv"):
        export(Run(folder), tmp_path / f"run.{suffix}")
        assert digests(tmp_path / f"run.{suffix}") == EXPORTS[folder.name][suffix], suffix


@each("*-capture")
def test_a_stored_capture_replays_whole_and_tracks_as_well(folder, tmp_path):
    run, again = Run(folder), hil.replay(folder, out=tmp_path / "again")
    written = json.loads((folder / "summary.json").read_text())
    assert again.steps == written["steps"] and again.summary["complete"]
    assert np.mean(abs(again.estimate - run.theta) ** 2) <= 1.03 * written["mse"]
    assert again.summary["slips"] == written["slips"] == ("slip" in folder.name)
    assert not again.erased[-100:].any()


def test_a_capture_of_the_running_version_replays_bit_for_bit(tmp_path):
    file = STORED / "format-2-slip-capture/experiment.yaml"
    run = hil.run(file, {"fc.feed": None}, out=tmp_path / "run", capture=True)
    again = hil.replay(run.folder, out=tmp_path / "again")
    assert run.summary["slips"] == 1 and again.arrays.keys() == run.arrays.keys()
    for name, values in run.arrays.items():
        np.testing.assert_array_equal(again.arrays[name], values, err_msg=name)


def test_every_format_has_its_fixtures(testbed):
    folders = sorted(STORED.glob("format-*"))
    kinds = {(Run(x).header.format, Run(x).header.kind) for x in folders}
    assert kinds == {(version, kind) for version in (1, 2) for kind in ("air", "model")}
    testbed("report", *folders, "--out", "all.html")
