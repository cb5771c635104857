"""Splits a line of a table into cells, and reads a cell as a number."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

WHITESPACE = " "  # the delimiter that stands for any run of spaces or tabs
_MISSING = re.compile(r"|-+|n/?a|null|none|#n/?a|#nv|#[a-z/0]+[!?]|###+", re.IGNORECASE)
_FAILED = re.compile(r"[?.*]+|err(or)?|fail(ed)?|missing|nil|ovf|<na>|\\n", re.IGNORECASE)
_IMAGINARY_UNIT = re.compile(r"(?<=[0-9.nNfF]) ?\*? ?(?:im|[ijIJ])(\)?)$")
_WORD = re.compile(r'"[^"]*"(?= |$)|[^ ]+')
# LIST matches a cell that holds several numbers, either in brackets or between quotes with spaces
# between the numbers.
LIST = re.compile(
    r"[\[{] *[-+(]?[0-9.][-+0-9.eij()]*[ ,;]+[-+(]?[0-9.][-+0-9.eij() ,;]*(?:[\]}]|$)"
    r'|"(?:[-+]?[0-9.]+[,;]? +){3}[-+0-9. ,;]+"'
)
# Matches a number with thousands separators, such as 1,234.5, but not an IP address.
THOUSANDS = re.compile(
    r"(?!([0-9]+\.){3}[0-9]+$)[+\u2212-]?[1-9][0-9]{0,2}(?:,[0-9]{2})*"
    r"(?P<mark>[.,\s'\u2019_])[0-9]{3}(?:(?P=mark)[0-9]{3})*(?:[.,][0-9]+)?"
)
HAS_THOUSANDS = "has a mark between thousands; save the numbers without such marks"
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None})
_QUANTITY = re.compile(
    r"([+\u2212-]?[0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?)\s*"
    r"((?:deg |° )?(?:[^\W\d_]|[°%‰℃℉])(?:[^\W\d_]|[°%/^·*]| ?RH){0,11}[23]?)"
)
_SAMPLE_LINES = 200
_MOST_CHARACTERS = 20_000  # the most characters of a sampled line that are searched for units


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes or padding, and without the empty ones at its end."""
    if delimiter == WHITESPACE:
        # The spaces around a lone + or - are removed, so that a complex number such as 1 + 2i stays
        # one cell.
        joined = re.sub(r" ([+-]) ", r"\1", " ".join(line.split()))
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
    """Join cells into one line of a table, with quotes where needed. The inverse of `split`."""
    return delimiter.join(
        '"' + cell.replace('"', '""') + '"' if delimiter in cell or '"' in cell else cell
        for cell in cells
    )


def number(cell: str) -> float | complex | None:
    """Parse a cell as a float, or as a complex number if it has an i or a j.

    A decimal comma is accepted. Gives None if the cell is not a number.
    """
    if len(cell) > 200 or "_" in cell:
        return None
    text = cell.translate(_SIGNS).replace(",", ".").strip("'")
    try:
        return float(text)
    except ValueError:
        # A cell is parsed as complex only if it has an i or a j, because accountants write -1.5 as
        # (1.5), which Python's complex() would read as +1.5.
        text, units = _IMAGINARY_UNIT.subn(r"j\1", text)
    try:
        return complex(re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")) if units else None
    except ValueError:
        return None


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number, or would be one without its thousands separators."""
    return number(cell) is not None or THOUSANDS.fullmatch(cell) is not None


def is_failure(cell: str) -> bool:
    """Whether a cell is a logger's word for a failed reading, such as ERR or ???."""
    return _FAILED.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a spreadsheet's word for no value, such as #N/A."""
    return _MISSING.fullmatch(cell) is not None


def without_suffixes(lines: list[str]) -> tuple[list[str], dict[int, str]]:
    """Strip units from cells such as `21.5 °C`. Gives the stripped lines, and the unit of each such
    column by the column's index.

    A cell whose unit differs from its column's is left as it is, and is later refused as not being
    a number.
    """
    sample = lines[:: len(lines) // _SAMPLE_LINES + 1]
    sample = [line[:_MOST_CHARACTERS] for line in sample if line.strip()]
    marks = [mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample)]
    for mark in marks[:1] or [";", WHITESPACE]:
        columns = zip_longest(*(split(line, mark) for line in sample), fillvalue="")
        if units := {k: unit for k, cells in enumerate(columns) if (unit := _unit_of(cells))}:
            return [_stripped(line, mark, units) for line in lines], units
    return lines, {}


def _unit_of(cells: tuple[str, ...]) -> str:
    """The unit that most of a column's cells end with, or "" if the column has no units."""
    filled = [cell for cell in cells if not is_missing(cell) and not is_failure(cell)]
    matches = [match for cell in filled if (match := _match(cell))]
    if 2 * len(matches) <= len(filled) or len({match[1] for match in matches}) < 2:
        return ""
    return Counter(match[2] for match in matches).most_common(1)[0][0]


def _match(cell: str) -> re.Match[str] | None:
    match = _QUANTITY.fullmatch(cell) if len(cell) < 64 else None
    # A cell that parses as a number has no unit, because the i of a complex number such as 2i would
    # pass for one.
    return match if match and number(cell) is None else None


def _stripped(line: str, mark: str, units: dict[int, str]) -> str:
    cells = split(line, mark)
    matches = {k: _match(cells[k]) for k in units if k < len(cells)}
    bare = {k: match[1] for k, match in matches.items() if match and match[2] == units[k]}
    if not bare:
        return line
    # Empty cells at the end of the line are kept, because they count towards the table's width.
    ending = line[len(line.rstrip(mark)) :]
    return join([bare.get(k, cell) for k, cell in enumerate(cells)], mark) + ending
