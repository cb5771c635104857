"""Notices that a host's installed code was replaced while the host was running.

The host's own process would keep the old code, while each new node's process imported the new.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from testbed.errors import RunError
from testbed.usercode.places import OUR_PACKAGES


class InstalledCode:
    """Remembers the testbed's source files under `root`, to notice a later upgrade."""

    def __init__(self, root: Path = Path(__file__).parents[3]) -> None:
        self._root = root
        self._stamps = self._read_stamps()
        self._digest = self._read_digest(self._stamps)

    def require_unchanged(self) -> None:
        """Raise RunError if the source files have changed. Installing the same code again is no
        change."""
        if (stamps := self._read_stamps()) != self._stamps:
            if self._read_digest(stamps) != self._digest:
                raise RunError(
                    "its af-testbed has been changed since `testbed host` was started, so its "
                    "nodes would run other code than it reports. Restart it, as with "
                    "`sudo systemctl restart testbed-host`"
                )
            self._stamps = stamps

    def _read_stamps(self) -> dict[Path, tuple[int, int]]:
        """Each file's size and time of change, which are quicker to read than its contents."""
        stamps = {}
        for package in OUR_PACKAGES:
            for path in (self._root / package).rglob("*.py"):
                with suppress(OSError):  # A file that an installer has just removed is skipped.
                    stamps[path] = (status := path.stat()).st_size, status.st_ctime_ns
        return stamps

    @staticmethod
    def _read_digest(stamps: dict[Path, tuple[int, int]]) -> bytes:
        digest = hashlib.sha256()
        for path in sorted(stamps):
            with suppress(OSError):
                digest.update(os.fsencode(path) + path.read_bytes())
        return digest.digest()
