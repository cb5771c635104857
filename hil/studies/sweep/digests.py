"""Digests of the code and files that a sweep's runs read, so that a resumed sweep notices edits."""

import hashlib
import time
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.usercode import plugins
from testbed.usercode.objects import comparable, plain_name
from testbed.usercode.sources import source_files

# A file's time stamp is trusted only once it is this many seconds old. Some file systems keep
# coarse times, so a newer file could change again and keep its stamp.
_FRESH = 2.0


class Digests:
    """Computes a digest of the user's code and data files that an experiment reads.

    A resumed sweep compares digests to notice edits. Each object reads a file only once, so a later
    edit shows only in a new object.
    """

    def __init__(self) -> None:
        self._file, self._module = cache(_file_digest), cache(module_digest)

    def of(self, experiment: Experiment, user_code: bytes) -> str:
        """Give a digest of the experiment's tables, traces, user modules and Python objects."""
        names = plugins.names_in(experiment)
        parts = [self._file(Path(file)) for file in _files(experiment)]
        parts += [self._module(n.partition(":")[0], experiment.location.folder) for n in names]
        if any(name.startswith(plugins.OBJECTS) for name in names):
            parts.append(comparable(user_code))
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16] if parts else ""


def in_words(experiment: Experiment, *more: str) -> str:
    """Name the user's code and data files that an experiment reads, for a message that one of them
    has changed.

    `more` names further functions.
    """
    names = map(plain_name, [*plugins.names_in(experiment), *more])
    return " or ".join([*(f"the code of {name}" for name in names), *_files(experiment)])


def _files(experiment: Experiment) -> list[str]:
    process = experiment.process
    files = [process.source, process.readings, experiment.simulator.channels.trace]
    return [file for file in files if file]


def _version(path: Path) -> tuple[float, ...]:
    """Give a key for the cache of file digests, which changes whenever the file does.

    A file that was changed very recently gets a new key on every call, because two writes close
    together may leave the same time stamp.
    """
    status, now = path.stat(), time.time()
    return status.st_size, status.st_ino, now if now < status.st_ctime + _FRESH else status.st_ctime


@lru_cache(4096)
def _contents_digest(path: Path, version: object) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _file_digest(path: Path) -> bytes:
    """Give the SHA-256 of a file's contents, or of the files that hold a run directory's channels.
    It is empty if the path cannot be read."""
    with suppress(OSError):  # An unreadable file is reported later, by the run that needs it.
        # A folder is a stored run whose channels serve as a trace, so only the four files that hold
        # those channels are digested.
        if path.is_dir():
            names = (fmt.HEADER, fmt.EXPERIMENT, fmt.STEPS, fmt.SPANS)
            return b"".join(_file_digest(path / name) for name in names)
        if path.is_file():
            return _contents_digest(path.absolute(), _version(path))
    return b""


def module_digest(module: str, beside: str | None) -> bytes:
    """Give a digest of a user's module, and of the modules that it imports from its own folder."""
    return b"".join(map(_file_digest, source_files(module, beside)[1]))
