import json
import shutil
import tracemalloc

import numpy as np
import pytest
from msgspec.structs import replace

import hil
from hil.runs.capture import journal
from hil.runs.capture.exact import replay_frames
from hil.runs.capture.recording import Recording
from hil.runs.capture.settings import for_capture
from testbed.errors import InputError
from testbed.experiment import override

FRAME_BYTES = 4 * 4096


def test_a_run_with_slips_and_restarts_replays_exactly(rough, testbed, tmp_path):
    testbed("replay", rough.folder, "--out", "again")
    again = hil.open_run(tmp_path / "again")
    assert rough.summary["slips"] >= 6
    assert {"fault", "dropped", "overflow", "radio"} <= {event.kind for event in again.events()}
    assert again.arrays.keys() == rough.arrays.keys()
    for name, values in rough.arrays.items():
        np.testing.assert_allclose(again.arrays[name], values, rtol=0, atol=1e-9, err_msg=name)
    for figure in ("mse", "ideal_mse", "coherence", "slips", "erased_steps"):
        assert again.summary[figure] == pytest.approx(rough.summary[figure])
    assert again.header.replay_of == str(rough.folder)
    assert "never overwritten" in testbed("replay", rough.folder, "--out", "again", status=2)


def test_the_three_files_are_enough(calm, replay, tmp_path):
    for path in calm.folder.glob("capture.*"):
        shutil.copy(path, tmp_path / f"monday.v2{path.suffix}")
    again = replay(tmp_path / "monday.v2.sigmf-data")
    np.testing.assert_allclose(again.estimate, calm.estimate, rtol=0, atol=1e-9)
    np.testing.assert_allclose(again.theta, calm.theta, rtol=0, atol=1e-9)


def test_a_file_that_moves_the_radios_elsewhere_still_fits_the_capture(calm):
    moved = override(calm.experiment, ["nodes.a.radio=usb:1.2.5", "nodes.a.host=tcp://pi:5560"])
    assert for_capture(calm.experiment, moved, []).nodes == calm.experiment.nodes


def test_fewer_steps(calm, replay):
    again = replay(calm.folder, "steps=990")
    np.testing.assert_allclose(again.estimate, calm.estimate[:990], rtol=0, atol=1e-9)
    assert again.summary["ideal_mse"] == pytest.approx(calm.summary["ideal_mse"], rel=0.01)


def test_a_wrong_filter_does_worse(calm, replay):
    assert replay(calm.folder, "filter.alpha=0.999").summary["mse"] > 2 * calm.summary["mse"]


@pytest.mark.parametrize(
    "change",
    ["receiver.gate=0.5", "receiver.gate=5", "receiver.gain_from=precoded", "air.guard=24"],
)
def test_another_receiver_still_tracks(rough, replay, change):
    again = replay(rough.folder, change)
    assert again.steps == rough.steps
    assert again.erased.mean() < rough.erased.mean() + 0.1
    kept = ~again.erased
    error = np.mean(abs(again.estimate - again.theta)[kept] ** 2)
    assert error == pytest.approx(again.expected_mse[kept].mean(), rel=0.2)


def test_a_stricter_gate_erases_more(calm, replay):
    assert replay(calm.folder, "receiver.gate=0.2").erased.sum() > calm.erased.sum()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("policy.total_power=30", "policy.total_power.*--channels"),
        ("process.alpha=0.9", "process.alpha.*filter.alpha"),
        ("fc.noise_variance=1", "fc.noise_variance"),
        ("air.slot=256", "air.slot"),
        ("nodes.a.power_limit=3", "power_limit"),
        ("seed=5", "seed"),
        ("steps=4001", "steps.*4000"),
    ],
)
def test_what_was_sent_cannot_change(calm, replay, change, words):
    with pytest.raises(InputError, match=words):
        replay(calm.folder, change)


def test_an_experiment_file_gives_only_receiver_and_filter(calm, replay):
    own = override(calm.experiment, ["filter.alpha=0.5", "steps=20000", "backend=virtual"])
    again = replay(calm.folder, "steps=100", own=own)
    assert again.experiment.filter.alpha == 0.5
    with pytest.raises(InputError, match="seed"):
        replay(calm.folder, own=replace(own, seed=9))


def test_nothing_that_a_capture_names_is_imported_or_read(
    calm, copy, replay, tmp_path, monkeypatch
):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    named = override(calm.experiment, ["policy.kind=planted:f", "process.source=/absent/x.csv"])
    path = copy / "capture.journal"
    frames = path.read_bytes()[len(journal.opening(calm.experiment)) :]
    path.write_bytes(journal.opening(named) + frames)
    assert replay(copy).summary["mse"] == pytest.approx(calm.summary["mse"])
    path.unlink()
    assert replay(copy, own=named).steps == calm.steps


@pytest.mark.parametrize("name", ["capture.journal", "capture.sigmf-data"])
def test_a_file_that_was_cut_replays_up_to_there(calm, copy, replay, name):
    data = (copy / name).read_bytes()
    (copy / name).write_bytes(data[: len(data) * 3 // 4 + 1])
    again = replay(copy)
    assert calm.steps / 2 < again.steps < calm.steps
    np.testing.assert_allclose(again.estimate, calm.estimate[: again.steps], rtol=0, atol=1e-9)


def test_damaged_samples_are_erased(calm, copy, replay):
    data = bytearray((copy / "capture.sigmf-data").read_bytes())
    data[-20 * FRAME_BYTES] ^= 1
    (copy / "capture.sigmf-data").write_bytes(data)
    again = replay(copy)
    assert again.erased.sum() > calm.erased.sum()
    assert any("damaged" in event.text for event in again.events())


def test_a_damaged_journal_keeps_what_came_before(copy, testbed, tmp_path):
    data = bytearray((copy / "capture.journal").read_bytes())
    data[len(data) * 3 // 4 : len(data) * 3 // 4 + 600] = bytes(600)
    (copy / "capture.journal").write_bytes(data)
    assert "damaged at frame" in testbed("replay", copy, "--out", "part", status=2)
    assert json.loads((tmp_path / "part/summary.json").read_text())["steps"] > 1000


def test_memory_does_not_grow(calm):
    recording, notes = Recording(calm.folder), journal.Journal(calm.folder / "capture.journal")
    tracemalloc.start()
    try:
        frames = replay_frames(recording, notes, calm.experiment, lambda event: None)
        used = [tracemalloc.get_traced_memory()[0] for result, _ in frames if result]
    finally:
        tracemalloc.stop()
        recording.close()
    assert used[-1] - used[-100] < 100 * FRAME_BYTES / 10
