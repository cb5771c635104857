import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest
import sigmf

import hil
from hil.runs.capture import writer
from hil.runs.capture.journal import Journal
from hil.runs.capture.recording import Recording
from hil.runs.capture.writer import CaptureFiles
from testbed.recording.writer import Appender, writing

LENGTH = 4096


def feed(run, capture, before=lambda frame: None):
    """Give a tap what the run's own tap was given."""
    with closing(Recording(run.folder)) as recording, closing(capture):
        for frame, entry in enumerate(Journal(run.folder / "capture.journal")):
            before(frame)
            for note in entry.notes:
                capture.note(*note)
            capture.take(recording.read(frame * LENGTH, LENGTH), entry.continuity)


def validated(folder):
    recording = sigmf.fromfile(folder / "capture.sigmf-meta")  # compares the checksum
    recording.validate()
    return recording


def labelled(recording, label):
    return [mark for mark in recording.get_annotations() if mark["core:label"] == label]


def test_the_sigmf_package_accepts_a_capture(rough):
    recording = validated(rough.folder)
    assert (
        recording.get_global_field("core:sha512")
        in (rough.folder / "capture.sigmf-meta").read_text()
    )
    assert recording.get_global_field("core:sample_rate") == 1e6
    assert {segment["core:frequency"] for segment in recording.get_captures()} == {915e6}
    assert sum(m["core:sample_count"] for m in labelled(recording, "frames")) == len(recording)
    gaps = " ".join(mark["core:comment"] for mark in labelled(recording, "gap"))
    assert "overflow" in gaps
    assert "restarted" in gaps
    assert len(recording.get_annotations()) < 12


def test_the_global_index_counts_what_an_overflow_lost(rough):
    first, after, *_ = validated(rough.folder).get_captures()
    skipped = after["core:global_index"] - after["core:sample_start"]
    fault = next(e for e in rough.events() if e.kind == "fault" and "overflow" in e.text)
    assert first["core:global_index"] == 0
    assert skipped == pytest.approx(int(fault.text.split()[-2]), abs=3)


def test_a_stalled_disk_leaves_a_recorded_gap(calm, tmp_path, monkeypatch, replay):
    free, write, events = threading.Event(), CaptureFiles.write, []
    monkeypatch.setattr(CaptureFiles, "write", lambda *call: (free.wait(60), write(*call)))
    monkeypatch.setattr(writer, "MOST_SAMPLE_BYTES", 80 * 4 * LENGTH)
    capture = writer.Capture(calm.experiment, tmp_path, events.append)

    def recover(frame):  # reached while the disk still stalls, so `take` has not waited for it
        if frame == 150:
            free.set()
        while frame >= 150 and (capture._queued != capture._written).any():
            time.sleep(0.001)

    feed(calm, capture, recover)
    missing = sum(entry.checksum is None for entry in Journal(tmp_path / "capture.journal"))
    recording = validated(tmp_path)
    assert [event.kind for event in events] == ["capture gap"] * 2
    assert f"{missing} frames are missing" in labelled(recording, "gap")[0]["core:comment"]
    after = recording.get_captures()[-1]
    assert after["core:global_index"] - after["core:sample_start"] == missing * LENGTH

    again = replay(tmp_path)
    assert again.steps == calm.steps
    assert 22 * missing <= again.erased.sum() < 22 * (missing + 15)
    assert np.mean(abs(again.estimate - again.theta)[-800:] ** 2) < 1.3 * calm.summary["mse"]


def test_a_full_disk_ends_the_capture_and_keeps_it(calm, tmp_path, monkeypatch, replay):
    write, events, room = Appender.write, [], [150 * 4 * LENGTH + 1]

    def fill(self, data):
        data = bytes(data)
        write(self, data[: room[0]])
        room[0] = max(0, room[0] - len(data))
        if not room[0]:
            with writing(tmp_path):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(Appender, "write", fill)
        feed(calm, writer.Capture(calm.experiment, tmp_path, events.append))
    assert len(events) == 1
    assert "No space left" in events[0].text
    assert len(validated(tmp_path)) >= 120 * LENGTH
    again = replay(tmp_path)
    assert again.steps > 1000
    np.testing.assert_allclose(again.estimate, calm.estimate[: again.steps], rtol=0, atol=1e-9)


def test_the_metadata_is_valid_before_the_first_frame(calm, tmp_path):
    with closing(writer.Capture(calm.experiment, tmp_path, print)):
        sigmf.validate.validate(json.loads((tmp_path / "capture.sigmf-meta").read_text()))


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_a_killed_run_replays(tmp_path, replay):
    folder = tmp_path / "run"
    command = [sys.executable, "-m", "hil", "run", "--capture", "--out", folder]
    with subprocess.Popen([*command, "--set", "steps=null"], start_new_session=True) as process:
        steps, patience = folder / "steps.bin", time.monotonic() + 120
        while not (steps.exists() and steps.stat().st_size > 200_000):
            if process.poll() is not None or time.monotonic() > patience:
                break
            time.sleep(0.05)
        family = subprocess.run(["pgrep", "-P", str(process.pid)], capture_output=True).stdout
        for pid in [*map(int, family.split()), process.pid]:
            os.kill(pid, signal.SIGKILL)
    live, again = hil.open_run(folder), replay(folder)
    validated(folder)
    assert "core:sha512" not in (folder / "capture.sigmf-meta").read_text()  # it was not closed
    assert again.time[-1] > max(0.1, live.time[-1] - 1)
    both = min(live.steps, again.steps)
    np.testing.assert_allclose(again.estimate[:both], live.estimate[:both], rtol=0, atol=1e-9)
