"""An install holds the code that its stamp names, whatever was built in that folder before.

The project's own setup.py files build a tiny project here, which needs no package index.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BUILDERS = ("setup.py", "host/setup.py", "testbed/release.py", "testbed/usercode/places.py")
PROJECT = """
[project]
name = "tiny"
version = "1"
[tool.setuptools.packages.find]
where = ["{}"]
include = ["fc*", "testbed*"]
"""

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")


def call(folder, *words):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def checkout(folder, version, *modules):
    """Make a checkout whose modules of `fc` hold `version`, and give its commit."""
    files = {name: (ROOT / name).read_text() for name in BUILDERS}
    files |= {"pyproject.toml": PROJECT.format("."), "host/pyproject.toml": PROJECT.format("..")}
    files |= {"testbed/__init__.py": "__version__ = '1'", ".gitignore": "__pycache__"}
    files |= {f"fc/{module}.py": version for module in modules}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    call(folder, "git", "init")
    call(folder, "git", "add", ".")
    person = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    call(folder, "git", *person, "commit", "--no-gpg-sign", "-m", version)
    return call(folder, "git", "rev-parse", "HEAD")


def install(folder, target):
    """Build in `folder` as a wheel's build does. Gives the stamp and `fc`'s modules."""
    call(folder, sys.executable, "setup.py", "install_lib", f"--install-dir={target}")
    modules = {path.stem: path.read_text() for path in target.glob("fc/*.py")}
    return (target / "testbed/COMMIT").read_text(), modules


def unpacked_archive(folder):
    call(folder, sys.executable, "setup.py", "sdist")
    call(folder, "tar", "xf", "dist/tiny-1.tar.gz")
    return folder / "tiny-1"


@pytest.mark.parametrize("project", [".", "host"])
def test_an_older_checkout_that_is_copied_over_a_newer_is_what_gets_installed(tmp_path, project):
    old, new = tmp_path / "old", tmp_path / "new"
    a, b = checkout(old, "'A'", "both"), checkout(new, "'B'", "both", "extra")
    assert install(new / project, tmp_path / "first") == (b, {"both": "'B'", "extra": "'B'"})
    call(tmp_path, "cp", "-af", "old/.", "new")
    assert install(new / project, tmp_path / "second") == (a, {"both": "'A'"})


def test_a_changed_checkout_keeps_its_new_modules_and_is_named_as_modified(tmp_path):
    a = checkout(tmp_path, "'A'", "both")
    (tmp_path / "fc/both.py").write_text("import fc.mine")
    (tmp_path / "fc/mine.py").write_text("'mine'")
    stamp, modules = install(tmp_path, tmp_path / "installed")
    assert stamp == f"{a}-modified" and modules == {"both": "import fc.mine", "mine": "'mine'"}


def test_a_source_archive_names_a_stray_module_and_yields_to_a_checkout(tmp_path):
    a, b = checkout(tmp_path / "a", "'A'", "both"), checkout(tmp_path / "b", "'B'", "both")
    source = unpacked_archive(tmp_path / "b")
    assert install(source, tmp_path / "first") == (b, {"both": "'B'"})
    (source / "fc/extra.py").write_text("'C'")
    assert install(source, tmp_path / "second")[0] == f"{b}-modified"
    call(tmp_path, "cp", "-af", "a/.", source)
    assert install(source, tmp_path / "third") == (a, {"both": "'A'"})
