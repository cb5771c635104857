"""Which code is running. Stored results name it, so that they can be traced and told apart."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

from testbed import __version__
from testbed.usercode.places import OUR_PACKAGES

STAMP = "testbed/COMMIT"  # the file in which setup.py stores a wheel's or an archive's commit
MODIFIED = "-modified"


class Checkout(NamedTuple):
    """A git checkout of the testbed's own packages."""

    commit: str
    files: set[str]  # the packages' paths that git tracks


@cache
def commit(root: Path = Path(__file__).parents[1]) -> str:
    """Give the git commit of the testbed's packages in `root`, or "" if it is not known.
    "-modified" is appended if the files differ from that commit.

    A wheel or a source archive carries the commit that it was built from. A copy of the source
    without `.git` has none.
    """
    # Git is asked before the file with the stored commit is read, because a checkout that was
    # copied over a source archive still has that archive's outdated file.
    if (root / ".git").exists() and (found := _git_commit(root, untracked="normal")):
        return found
    return (root / STAMP).read_text("ascii") if (root / STAMP).is_file() else ""


def unchanged_checkout(root: Path) -> Checkout | None:
    """Give the git checkout at `root`, or None if there is none or a tracked file of the testbed's
    packages has been changed.
    """
    found = _git_commit(root, untracked="no")
    if not found or found.endswith(MODIFIED):
        return None
    listed = _git(root, "ls-files", "-z")
    return Checkout(found, set(listed.split("\0"))) if listed else None


def _git_commit(root: Path, untracked: str) -> str:
    """The commit that git reports for the packages, with "-modified" if they differ from it, or ""
    if git knows none. With `untracked` set to "no", untracked files do not count."""
    text = _git(root, "status", "--porcelain=v2", "--branch", f"--untracked-files={untracked}")
    head, changed = re.search(r"branch.oid (\w+)", text), re.search(r"(?m)^[^#]", text)
    if not head:
        return ""
    return head[1] + (MODIFIED if changed else "")


def _git(root: Path, *words: str) -> str:
    """What a git command prints about the packages in `root`, or nothing if git cannot run."""
    # The repository is named explicitly, because git would otherwise search the parent folders, and
    # could find a repository of the user's.
    command = ["git", "--git-dir=.git", "--work-tree=.", "--no-optional-locks", *words]
    try:
        done = subprocess.run([*command, *OUR_PACKAGES], cwd=root, capture_output=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return os.fsdecode(done.stdout)


def release() -> str:
    """The release in words, such as "af-testbed 0.4.0 (commit 1a2b...)", or the version alone."""
    return f"af-testbed {__version__}" + (f" (commit {commit()})" if commit() else "")
