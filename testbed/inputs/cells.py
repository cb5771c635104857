"""One line of a table as cells, and one cell as a number."""

import csv
import re
from collections.abc import Sequence

WHITESPACE = " "  # as a delimiter: any run of it
_MISSING = re.compile(r"|-+|n/?a|null|none|#n/?a|#nv|#[a-z/0]+[!?]|###+", re.IGNORECASE)
_FAILED = re.compile(r"[?.*]+|err(or)?|fail(ed)?|missing|nil|ovf|<na>|\\n", re.IGNORECASE)
_IMAGINARY_UNIT = re.compile(r"(?<=[0-9.nNfF]) ?\*? ?(?:im|[ijIJ])(\)?)$")
_WORD = re.compile(r'"[^"]*"(?= |$)|[^ ]+')
# Several numbers in one cell: in brackets, or parted by spaces between quotes.
LIST = re.compile(
    r"[\[{] *[-+(]?[0-9.][-+0-9.eij()]*[ ,;]+[-+(]?[0-9.][-+0-9.eij() ,;]*(?:[\]}]|$)"
    r'|"(?:[-+]?[0-9.]+[,;]? +){3}[-+0-9. ,;]+"'
)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None})


def split(line: str, delimiter: str) -> list[str]:
    """Cells without quotes or padding. Empty ones at the end of the line are left out."""
    if delimiter == WHITESPACE:
        joined = re.sub(r" ([+-]) ", r"\1", " ".join(line.split()))  # 1 + 2i is one cell
        words = _WORD.findall(joined) if '"' in joined else joined.split()
        return [cell.strip('"') for cell in words]
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    elif '"' in line:
        cells = [cell.strip().strip('"') for cell in cells]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def join(cells: Sequence[str], delimiter: str) -> str:
    """The line that `split` would make these cells of."""
    return delimiter.join(
        '"' + cell.replace('"', '""') + '"' if delimiter in cell or '"' in cell else cell
        for cell in cells
    )


def number(cell: str) -> float | complex | None:
    """A float, or a complex if it is written with i or j. Either decimal mark is taken."""
    if len(cell) > 200 or "_" in cell:
        return None
    text = cell.translate(_SIGNS).replace(",", ".").strip("'")
    try:
        return float(text)
    except ValueError:
        # The unit is required: accountants write -1.5 as (1.5), which Python reads as +1.5.
        text, units = _IMAGINARY_UNIT.subn(r"j\1", text)
    try:
        return complex(re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")) if units else None
    except ValueError:
        return None


def is_failure(cell: str) -> bool:
    """What loggers write for a reading that failed. Unlike `is_missing`, it may name a column."""
    return _FAILED.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """What spreadsheets and statistics programs write in place of a number."""
    return _MISSING.fullmatch(cell) is not None
