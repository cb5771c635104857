"""Builds each wheel and source archive afresh, and writes its commit into it.

The rest is in pyproject.toml.
"""

import hashlib
import sys
import tempfile
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

ROOT = Path(__file__).absolute().parent
sys.path.insert(0, str(ROOT))

from testbed.release import MODIFIED, STAMP, commit, unchanged_checkout  # noqa: E402
from testbed.usercode.places import OUR_PACKAGES  # noqa: E402

DIGEST = "PACKAGES.sha256"  # in a source archive: the digest of its packages as they were packed


def files_in(tree):
    """The paths of the packages' files, relative to `tree`, without the stamp and bytecode."""
    paths = (path for package in OUR_PACKAGES for path in (tree / package).rglob("*"))
    names = (path.relative_to(tree).as_posix() for path in paths if path.is_file())
    return sorted(name for name in names if name != STAMP and "__pycache__" not in name)


def digest(tree):
    sums = {name: hashlib.sha256((tree / name).read_bytes()).hexdigest() for name in files_in(tree)}
    return hashlib.sha256(repr(sums).encode()).hexdigest()


def stamp(tree):
    """Write into `tree`, a new copy of the packages, which commit they are.

    If one version's source is copied over another's, the files that only the other had remain.
    They are removed from `tree` where git tells them apart, and otherwise count as a modification.
    """
    name = commit()
    if checkout := unchanged_checkout(ROOT):
        name = checkout.commit
        for stray in sorted(set(files_in(tree)) - checkout.files):
            print(f"warning: {stray} is left out, because git does not track it", file=sys.stderr)
            (tree / stray).unlink()
    elif name and (ROOT / DIGEST).is_file() and (ROOT / DIGEST).read_text() != digest(ROOT):
        name = name.removesuffix(MODIFIED) + MODIFIED
    (tree / STAMP).unlink(missing_ok=True)  # It may be a hard link to the source's own stamp.
    (tree / STAMP).write_text(name)


class BuildWithCommit(build_py):
    def run(self):
        super().run()
        if not self.editable_mode:  # An editable install asks git when it runs.
            stamp(Path(self.build_lib))


class ArchiveWithCommit(sdist):
    def make_release_tree(self, base_dir, files):
        super().make_release_tree(base_dir, files)
        stamp(Path(base_dir))
        Path(base_dir, DIGEST).write_text(digest(Path(base_dir)))


# In a build folder that is used again, setuptools keeps every file that is newer than its source.
with tempfile.TemporaryDirectory(prefix="af-testbed-build-") as folder:
    setup(
        cmdclass={"build_py": BuildWithCommit, "sdist": ArchiveWithCommit},
        options={"build": {"build_base": folder}},
    )
