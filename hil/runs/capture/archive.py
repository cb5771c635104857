"""Opens the one recording in a SigMF archive. No member's name is ever used as a path."""

import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, NamedTuple

from hil.runs.capture.meta import MOST_BYTES
from testbed.errors import InputError

META, DATA = ".sigmf-meta", ".sigmf-data"
SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")

_MOST_MEMBERS = 10_000
_BROKEN = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)
_UNSUPPORTED = (RuntimeError, ValueError, OverflowError)  # raised for encryption or absurd sizes


class Dataset(NamedTuple):
    """The place of a recording's samples: an open file, and their offset and size in bytes."""

    file: IO[bytes]
    start: int  # the offset of the first sample in the file, in bytes
    size: int


def open_archive(path: Path) -> tuple[bytes, Dataset]:
    """Open a SigMF archive (tar or zip), and give its metadata's text and the place of its
    samples."""
    try:
        with path.open("rb") as file:
            is_zip = file.read(4) == b"PK\x03\x04"
        return _from_zip(path) if is_zip else _from_tar(path)
    except InputError:
        raise
    except (*_BROKEN, *_UNSUPPORTED) as error:
        reason = str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"cannot read {path} as a SigMF archive: {reason}") from None


def _from_zip(path: Path) -> tuple[bytes, Dataset]:
    with zipfile.ZipFile(path) as archive:
        meta, data = _pair(path, archive.namelist())
        with archive.open(meta) as text, archive.open(data) as samples:
            return text.read(MOST_BYTES + 1), _unpacked(
                path, samples, archive.getinfo(data).file_size
            )


def _from_tar(path: Path) -> tuple[bytes, Dataset]:
    with path.open("rb") as raw, tarfile.open(fileobj=raw) as archive:
        members = zip(archive, range(_MOST_MEMBERS), strict=False)
        files = {member.name: member for member, _ in members if member.isfile()}
        meta, data = (files[name] for name in _pair(path, list(files)))
        text, samples = archive.extractfile(meta), archive.extractfile(data)
        assert text
        assert samples
        words = text.read(MOST_BYTES + 1)
        if archive.fileobj is raw and not data.issparse():
            return words, Dataset(path.open("rb"), data.offset_data, data.size)
        return words, _unpacked(path, samples, data.size)


def _pair(path: Path, names: list[str]) -> tuple[str, str]:
    # macOS adds a hidden copy of each file to an archive, named "._NAME". Those copies are skipped.
    metas = [n for n in names if n.endswith(META) and not n.rpartition("/")[2].startswith("._")]
    if len(metas) != 1:
        raise InputError(f"{path} holds {len(metas)} recordings, and a replay takes one")
    data = metas[0].removesuffix(META) + DATA
    if data not in names:
        raise InputError(f"{path}: the data file is missing from the archive")
    return metas[0], data


def _unpacked(path: Path, samples: IO[bytes], size: int) -> Dataset:
    """Unpack an archive's samples into a temporary file, because a replay seeks backwards, which is
    slow in a compressed stream."""
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free // 2:
        raise InputError(f"{path} is too large to unpack in {folder}: unpack it yourself")
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        shutil.copyfileobj(samples, file)
    except BaseException:
        file.close()
        raise
    return Dataset(file, 0, file.tell())
