"""Which code is running. Stored results name it, so that they can be traced and told apart."""

import re
import subprocess
from functools import cache
from pathlib import Path

from testbed import __version__
from testbed.usercode.places import OUR_PACKAGES

STAMP = "testbed/COMMIT"  # setup.py writes it into each wheel and source archive


@cache
def commit(root: Path = Path(__file__).parents[1]) -> str:
    """The commit of the packages in `root`, with "-modified" after it if they differ from it.

    It is empty if it is not known.
    """
    if (root / STAMP).is_file():
        return (root / STAMP).read_text("ascii")
    # Left to itself, git would search upward, and could find a repository of the user's.
    git = ["git", "--git-dir=.git", "--work-tree=.", "--no-optional-locks"]
    status = ["status", "--porcelain=v2", "--branch", "--untracked-files=normal", *OUR_PACKAGES]
    try:
        text = subprocess.run(git + status, cwd=root, capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
    head, changed = re.search(rb"branch.oid (\w+)", text), re.search(rb"(?m)^[^#]", text)
    if not head:
        return ""
    return head[1].decode() + ("-modified" if changed else "")


def release() -> str:
    """The release in words, such as "af-testbed 0.4.0 (commit 1a2b...)", or the version alone."""
    return f"af-testbed {__version__}" + (f" (commit {commit()})" if commit() else "")
