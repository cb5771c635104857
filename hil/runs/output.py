"""Files for the user: whole or not at all, and never silently over something else."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from testbed.errors import InputError, RunError

_MARK_WITHIN = 1024  # bytes


def require_free(path: Path, force: bool = False, mark: str | None = None) -> None:
    """Refuse an existing file, unless it starts with `mark`, which says that we wrote it."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file; give the name of one")
    if force or not path.exists():
        return
    with path.open("rb") as file:
        if mark is None or mark.encode() not in file.read(_MARK_WITHIN):
            raise InputError(f"{path} exists already; give another name, or add --force")


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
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
