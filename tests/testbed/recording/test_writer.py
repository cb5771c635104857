"""Making a run directory, and adding to its logs."""

import numpy as np
import pytest

from testbed.errors import InputError, RunError
from testbed.experiment import load
from testbed.recording import format as fmt
from testbed.recording.stored import stored_experiment
from testbed.recording.writer import Appender, create_run

EXPERIMENT = load(None, ["process.real=false", "process.alpha=0.9+0.1j", "node_count=2"])


def test_a_new_directory_holds_the_experiment_and_is_never_used_twice(tmp_path):
    folder = create_run(EXPERIMENT, tmp_path / "new/run")
    assert stored_experiment((folder / fmt.EXPERIMENT).read_text(), "stored") == EXPERIMENT
    before = {file: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(InputError, match="never overwritten"):
        create_run(load(None), folder)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_runs_that_start_together_get_directories_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {create_run(EXPERIMENT, None).resolve() for _ in range(3)}
    assert len(folders) == 3 and folders == set((tmp_path / "runs").iterdir())


def test_records_are_in_the_file_before_it_is_closed(tmp_path):
    (path := tmp_path / "log").write_bytes(b"old")
    records = np.array([(1.5, 2), (3.5, 4)], [("time", "<f8"), ("count", "<i2")])
    log = Appender(path)
    log.write(records)
    log.write(b"end")
    assert path.read_bytes() == b"old" + records.tobytes() + b"end"
    log.close()


def test_a_log_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(RunError, match=r"cannot write .*gone/log"):
        Appender(tmp_path / "gone/log")
