"""Commands on a host that is awkward: odd paths, closed streams, low limits and a full disk."""

import errno
import os
import resource
import subprocess
import sys

import numpy as np
import pytest
import zmq

import hil
from hil.process.resources import refusal


def command(shell, cwd, **options):
    """The status and the standard error of a line of shell, in which `testbed` is the command."""
    line = f'testbed() {{ exec "{sys.executable}" -m hil "$@"; }}; {shell}'
    done = subprocess.run(
        ["sh", "-c", line], cwd=cwd, stderr=subprocess.PIPE, text=True, timeout=100, **options
    )
    assert "Traceback" not in done.stderr and "Exception ignored" not in done.stderr
    return done.returncode, done.stderr


def test_paths_that_are_not_utf_8_and_closed_streams(tmp_path):
    odd = os.fsdecode(b"caf\xe9")
    folder = tmp_path / odd
    folder.mkdir()
    (folder / f"{odd}.yaml").write_text("nodes: [{name: a}]")
    np.savetxt(folder / f"{odd}.csv", np.sin(np.arange(100) / 9), header="x", comments="")
    line = f"testbed run {odd}.yaml --set process.source={odd}.csv --capture --out {odd}"
    assert command(f"{line} <&- >&- 2>&-", folder)[0] == 0
    run = hil.open_run(folder / odd)
    assert run.steps == 100 and run.experiment.process.source == str(folder / f"{odd}.csv")
    assert np.array_equal(hil.replay(run, out=folder / "again").estimate, run.estimate)


def test_too_few_open_files_get_one_message(tmp_path):
    status, said = command("ulimit -n 16; testbed run", tmp_path)
    assert status == 1 and "`ulimit -n`" in said and not any(tmp_path.iterdir())


def test_output_that_cannot_be_written_is_a_failure(tmp_path):
    status, said = command("testbed --version >/dev/full", tmp_path)
    assert (status, said) == (1, "error: No space left on device\n")


@pytest.mark.parametrize(
    "error", [MemoryError(), zmq.ZMQError(errno.EMFILE), RuntimeError("can't start new thread")]
)
def test_a_shortage_points_to_the_limits_and_a_bug_is_not_hidden(error):
    assert "`ulimit -a`" in str(refusal(error))
    assert refusal(RuntimeError("a bug")) is None


@pytest.mark.parametrize("words", ["init", "keys", "virtual --out v.yaml", "run --out r"])
def test_a_full_disk_leaves_no_file(tmp_path, words):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))

    line = f"export PYTHONDONTWRITEBYTECODE=1; testbed {words}"
    status, said = command(line, tmp_path, preexec_fn=fill)
    assert status in (1, 2) and "File too large" in said
    assert [path for path in tmp_path.rglob("*") if path.name != "keys"] == []
