"""Writes files atomically, and refuses to overwrite a file that this program did not write."""

import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from testbed import forks
from testbed.errors import DAMAGE, InputError, RunError, TestbedError

_MARK_WITHIN = 1024  # the bytes at a file's start that are searched for the text `mark`
_MOST_JSON = 1 << 24  # the most bytes that are read from a JSON file

T = TypeVar("T")


def require_free(
    path: Path,
    force: bool = False,
    mark: str | None = None,
    remedy: str = "give another name, or add --force",
) -> None:
    """Raise InputError if `path` exists, unless `force` is set or the file has `mark` near its
    start, which shows that we wrote it."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file; give the name of one")
    if force or not path.exists():
        return
    with path.open("rb") as file:
        if mark is None or mark.encode() not in file.read(_MARK_WITHIN):
            raise InputError(f"{path} exists already; {remedy}")


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, which replaces `path` only once the block ends without an
    error."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = partial.open("xb")
    except OSError as error:
        cause = "its folder is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write {path}: {cause}") from None
    try:
        with file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def create_text(path: Path, text: str, remedy: str) -> None:
    """Create a text file for the user to edit.

    If `path` exists, raise an InputError whose message ends with `remedy`.
    """
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists already; {remedy}")
    with whole_file(path) as file:
        file.write(text.encode())


def write_whole(path: Path, data: bytes) -> None:
    """Write one of a run's files atomically. A failure raises RunError, and not InputError, because
    the run is already under way."""
    try:
        with whole_file(path) as file:
            file.write(data)
    except TestbedError as error:
        raise RunError(f"{error}. What was written before is kept") from None


def write_struct(path: Path, value: msgspec.Struct | dict[str, object]) -> None:
    """Write `value` atomically, as indented JSON."""
    write_whole(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def read_struct(path: Path, kind: type[T]) -> T | None:
    """Read a JSON file as the type `kind`. Give None if the file is absent or damaged."""
    if not path.is_file():  # Only regular files are read, since opening a named pipe would hang.
        return None
    try:
        with path.open("rb") as file:
            return msgspec.json.decode(file.read(_MOST_JSON), type=kind)
    except (OSError, *DAMAGE):
        return None


def lock(file: BinaryIO, refusal: str) -> None:
    """Take an exclusive lock on an open file until it is closed or this process ends. If another
    process has the lock, raise InputError with the text `refusal`."""
    if sys.platform != "win32":
        import fcntl

        forks.withhold(file)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError:  # On a network file system without locks, the file is used unlocked.
            return


def is_there(out: Path | None) -> bool:
    """Whether the folder that `--out` names exists already. Unlike `Path.exists`, this never
    raises, so that `create_run` can explain a folder that may not be searched."""
    return out is not None and os.access(out, os.F_OK)


def remove_run(folder: Path, keep_folder: bool) -> None:
    """Remove a run that failed before its first step, so that the same --out can be tried again."""
    for path in folder.iterdir():  # All that the folder holds is from this run.
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    if not keep_folder:
        folder.rmdir()
