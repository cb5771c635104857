"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError, explained

MIB = 2**20
FORMATS = (
    "tables are read from plain text, such as CSV, and from .xlsx, and channels also from .npy, "
    ".npz, .mat, HDF5 and NetCDF"
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# A file with more than this many kinds of control character is taken to be binary. A serial
# logger's text may have a few.
_MOST_CONTROLS = 8
# The byte-order marks. UTF-32's little-endian mark starts with UTF-16's, so UTF-32 is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive, and not an .xlsx workbook",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF\r\n": "an HDF5 or NetCDF-4 file",
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), "a NetCDF file"),
    b"SQLite format 3": "an SQLite database",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
}


def read_text(path: Path, most_bytes: int, remedy: str = "save it as plain text") -> str:
    """The file's text, with \\n for every line end. `remedy` is the advice on a binary file."""
    with explained(InputError, f"{path}: cannot be read", caught=(OSError, ValueError)):
        too_large = path.stat().st_size > most_bytes
        with path.open("rb") as file:
            # The read itself is limited to `most_bytes`, because a pipe reports no size.
            data = b"" if too_large else file.read(most_bytes + 1)
    if too_large or len(data) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes // MIB} MiB")
    return _decoded(data, path, remedy)


def require_file(path: Path) -> None:
    """Raise InputError unless `path` is a regular file, because reading a pipe or a device could
    wait for ever.
    """
    with explained(InputError, f"{path}: cannot be read", caught=(OSError, ValueError)):
        path.stat()
    if not path.is_file():
        raise InputError(f"{path}: is {'a folder, ' if path.is_dir() else ''}not a regular file")


def _decoded(data: bytes, path: Path, remedy: str) -> str:
    """Decode a file's bytes as UTF-8, UTF-16 or UTF-32, or else as Windows-1252.

    Raises InputError for a binary file.
    """
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path}: is {what}; {remedy}")
    marked, undecoded = _marked_encoding(data), None
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            text, undecoded = data.decode(encoding), None
            break
        except UnicodeDecodeError as error:
            text = data.decode(encoding, "replace")
            undecoded = data[: error.start].decode(encoding, "replace").count("\n") + 1
    text = clean(text)
    if len(set(_CONTROL.findall(text[:MIB]))) > _MOST_CONTROLS:
        raise InputError(f"{path}: is a binary file; {remedy}")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: has a zero byte, so is damaged or binary; {remedy}")
    if undecoded:
        raise InputError(f"{path}, line {undecoded}: not readable as UTF-8 text; {remedy}")
    return text


def clean(text: str) -> str:
    """The text without a byte-order mark or DOS's end-of-file mark, and with \\n for line ends."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def shown(text: str) -> str:
    """Quote a user's text for an error message, shortened and with control characters escaped."""
    return repr(text if len(text) <= 64 else text[:61] + "...")


def listed(names: Sequence[str]) -> str:
    """Format names for a message: the first dozen in quotes, and a count of the rest."""
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(shown, names[:12])) + more


def abridged(phrases: Sequence[str], most: int = 12) -> str:
    """The phrases with commas between them, and "..." in place of all after the first `most`."""
    return ", ".join([*phrases[:most], "..."] if len(phrases) > most else phrases)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a byte-order mark is recognised by its zeros: text that is mostly ASCII has a
    # zero in every other byte.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
