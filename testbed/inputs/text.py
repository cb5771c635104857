"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError

MIB = 2**20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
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
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"SQLite format 3": "an SQLite database",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
}


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, with \\n for every line end."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > most_bytes
            data = b"" if too_large else file.read(most_bytes + 1)  # a pipe has no size
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if too_large or len(data) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes // MIB} MiB")
    return decode(data, str(path))


def require_file(path: Path) -> None:
    """Refuse what is missing, a folder, or a pipe or device that reading could wait on."""
    try:
        path.stat()
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if not path.is_file():
        raise InputError(f"{path}: is {'a folder, ' if path.is_dir() else ''}not a regular file")


def unreadable(path: Path, error: Exception) -> InputError:
    """The error to raise for a file that the system would not let us read."""
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}")


def decode(data: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, or else Windows-1252. Binary formats are refused."""
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{name}: is {what}; save it as plain text")
    marked = _marked_encoding(data)
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        else:
            break
    else:
        raise InputError(f"{name}, line {line}: not readable as text; save the file as UTF-8")
    text = clean(text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: has a zero byte; the file is damaged or not text")
    return text


def clean(text: str) -> str:
    """The text without a byte-order mark or DOS's end-of-file mark, and with \\n for line ends."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def shown(text: str) -> str:
    """A user's text for a message: quoted, short, and harmless to a terminal."""
    return repr(text if len(text) <= 64 else text[:61] + "...")


def listed(names: Sequence[str]) -> str:
    """The first dozen names for a message, each as `shown` gives it, and a count of the rest."""
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(shown, names[:12])) + more


def abridged(phrases: Sequence[str], most: int = 12) -> str:
    """The phrases with commas between them, and "..." in place of all after the first `most`."""
    return ", ".join([*phrases[:most], "..."] if len(phrases) > most else phrases)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Mostly ASCII text in UTF-16 has a zero in every other byte.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
