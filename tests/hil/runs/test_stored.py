"""Runs and captures of past releases, never rewritten: every release must open them.

tests/stored/README.md says how they were made. For each run, exports.json holds the `digests` of
the three files that `testbed export` of its own release made.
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


def each(*patterns):
    folders = sorted(folder for pattern in patterns for folder in STORED.glob(pattern))
    return pytest.mark.parametrize("folder", folders, ids=lambda x: x.name)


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


@each("format-*", "run-*")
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


@each("format-*", "run-*", "sums-*")
def test_a_stored_run_exports_bit_for_bit_as_its_release_did(folder, tmp_path):
    if rounding() != EXPORTS["rounding"]:
        pytest.skip("this machine rounds otherwise than the one that made the exports")
    for suffix in ("npz", "mat", "csv"):
        export(Run(folder), tmp_path / f"run.{suffix}")
        assert digests(tmp_path / f"run.{suffix}") == EXPORTS[folder.name][suffix], suffix


@each("*-capture", "run-*")
def test_a_stored_capture_replays_whole_and_tracks_as_well(folder, tmp_path):
    run, again = Run(folder), hil.replay(folder, out=tmp_path / "again")
    written = json.loads((folder / "summary.json").read_text())
    assert again.steps == written["steps"] and again.summary["complete"]
    assert np.mean(abs(again.estimate - run.theta) ** 2) <= 1.03 * written["mse"]
    assert again.summary["slips"] == written["slips"] == ("slip" in folder.name)
    assert not again.erased[-100:].any()


def test_the_events_and_the_warning_of_466c136_are_read():
    run = Run(STORED / "run-466c136")
    lines = (run.folder / "events.jsonl").read_text().splitlines()
    written = [json.loads(line) for line in lines]
    read = [{key: getattr(event, key) for key in written[0]} for event in run.events()]
    assert read == written
    assert [event.severity for event in run.events()] == ["info"] * 6 + ["warning"]
    assert run.warnings == [written[-1]["text"]] and "out of reach" in run.warnings[0]


def true_sums():
    """[2, 32]: what the two calls of sums-466c136 should have given."""
    vectors = np.stack([np.linspace(-1, 1, 32), np.cos(np.arange(32))])
    return np.array([[1, 1], [0.25, 0.75]]) @ vectors


def test_the_sums_of_466c136_open_whole():
    run = Run(STORED / "sums-466c136")
    errors = np.mean((np.array(list(run.sum_values())) - true_sums()) ** 2, axis=1)
    assert [call.mse for call in run.sums] == pytest.approx(errors)
    written, summary = json.loads((run.folder / "summary.json").read_text()), summarise(run)
    for figure in ("calls", "failed_calls", "frames", "nmse_db", "expected_nmse_db"):
        assert summary[figure] == pytest.approx(written[figure])


def test_the_sums_of_466c136_replay_to_the_same_values(tmp_path):
    run = Run(STORED / "sums-466c136")
    again = hil.replay(run.folder, out=tmp_path / "again")
    values = np.array(list(again.sum_values()))
    assert values == pytest.approx(np.array(list(run.sum_values())), abs=1e-4)
    assert values == pytest.approx(true_sums(), abs=0.06)  # four standard deviations of the noise
    expected = [call.expected_mse for call in run.sums]
    assert [call.expected_mse for call in again.sums] == pytest.approx(expected, rel=0.01)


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
    testbed("report", *folders, STORED / "run-466c136", "--out", "all.html")
    testbed("report", STORED / "sums-466c136", "--out", "sums.html")
