"""`make quick` skips a test by what it does, and `make test` skips none of them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
def test_plain(tmp_path):
    (tmp_path / "notes.json").write_text("{}")

def test_command(testbed):
    testbed("--help", own_process=True)

def test_run(simulate):
    simulate("backend=model", "steps=10")

def test_bench(tmp_path):
    import hil  # It makes its run directory in another thread.
    hil.open_bench(backend="model", out=tmp_path / "run").close()
"""


@pytest.mark.parametrize(
    ("flags", "passed"), [(["--quick"], ["plain"]), ([], ["plain", "command", "run", "bench"])]
)
def test_only_the_quick_option_skips_runs_and_processes(tmp_path, flags, passed):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_trial.py").write_text(TESTS)
    command = [sys.executable, "-m", "pytest", "-v", *flags]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert re.findall(r"::test_(\w+) PASSED", done.stdout) == passed
