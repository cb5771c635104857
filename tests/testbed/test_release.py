"""The commit that results record, in a checkout and wherever else the code may lie."""

import json
import shutil
import subprocess

import pytest

import hil
import testbed
from testbed import release

commit = release.commit.__wrapped__  # without its cache


def git(root, *words):
    person = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    return subprocess.check_output(["git", *person, *words], cwd=root, text=True).strip()


@pytest.fixture
def checkout(tmp_path):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    (tmp_path / "fc").mkdir()
    (tmp_path / "fc/kalman.py").touch()
    git(tmp_path, "init")
    assert commit(tmp_path) == ""
    git(tmp_path, "add", ".")
    git(tmp_path, "commit", "--no-gpg-sign", "-m", "Begin")
    return tmp_path


@pytest.mark.parametrize("changed", ["fc/kalman.py", "fc/new.py"])
def test_a_checkout_gives_its_commit_and_says_if_the_code_was_changed(checkout, changed):
    head = git(checkout, "rev-parse", "HEAD")
    (checkout / "lab.yaml").touch()
    assert commit(checkout) == head
    (checkout / changed).write_text("x = 1")
    assert commit(checkout) == f"{head}-modified"


def test_an_install_inside_a_repository_gives_its_stamp_or_nothing(checkout):
    installed = checkout / ".venv/site-packages"
    (installed / "testbed").mkdir(parents=True)
    assert commit(installed) == ""
    (installed / release.STAMP).write_text("1a2b")
    assert commit(installed) == "1a2b"


def test_without_git_no_commit_is_known(checkout, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert commit(checkout) == ""


def test_a_run_and_its_capture_name_the_code(tmp_path):
    run = hil.run(None, ["steps=50", "nodes=[{name: a}]"], out=tmp_path, capture=True)
    assert run.header.versions["af-testbed"] == testbed.__version__
    assert run.header.versions.get("commit") == (release.commit() or None)
    recorder = json.loads((tmp_path / "capture.sigmf-meta").read_text())["global"]["core:recorder"]
    assert testbed.__version__ in recorder and release.commit() in recorder
