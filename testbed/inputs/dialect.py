"""Works out from a table's first lines its delimiter, its header and where its numbers start."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.inputs.cells import (
    HAS_THOUSANDS,
    LIST,
    THOUSANDS,
    WHITESPACE,
    is_missing,
    is_numeral,
    number,
    split,
)
from testbed.inputs.headers import are_units, part_of
from testbed.inputs.index import is_named_as_index, rises
from testbed.inputs.stamps import is_only_stamp, is_stamp
from testbed.inputs.text import FORMATS, shown

BLANK = ' \t,;|"\xa0\x0c'  # A line with only these characters is an empty row.
# The beginnings of comment lines in a table. InfluxDB writes the last three.
COMMENTS = ("# ", "% ", "#group", "#datatype", "#default")
SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1000  # the most characters of each line that are used to detect the layout
_SAMPLE_CELLS = 32
_COMMENT_MARK = re.compile(r"[#%](?![A-Z/0]+[!?]|N/A|NV\b|[,;\t]|#+(?:[,;\t]|$))[#%]* *")
_NAMES = re.compile(r"[^\W\d][^ ,;|]*([,;|])[^\W\d].*")
_ALMOST_NUMBER = re.compile(r"[0-9.,+()eEijIJ -]+$")
_SPLIT_THOUSANDS = re.compile(r"(?<![^|])[+-]?[1-9][0-9]{0,2}(\|[0-9]{3})+([.,][0-9]+)?(?![^|])")
_ONE_DECIMAL_COMMA = re.compile(r"\s*[+\u2212-]?[0-9]+(,[0-9]+([eE][+-]?[0-9]+)?)?\s*")


class Dialect(NamedTuple):
    """How a table is laid out in its file."""

    delimiter: str
    header: list[str] | None
    start: int  # index of the first line of numbers
    width: int
    units: list[str]  # the row of units under the header, if there is one
    has_row_names: bool = False  # whether the header lacks a cell for the first column, as in R


class _Line(NamedTuple):
    position: int
    cells: list[str]
    is_comment: bool
    is_record: bool = False  # whether the line has a date or a sensor's name, as the data rows do

    @property
    def numbers(self) -> list[str]:
        cells = [] if self.is_comment else self.cells[:_SAMPLE_CELLS]
        return [cell for cell in cells if number(cell) is not None]


def detect(lines: list[str], name: str) -> Dialect:
    """Work out a table's delimiter, header and first data row from its lines.

    `name` is the file's name for messages.
    """
    filled = ((i, line) for i, line in enumerate(lines) if line.strip(BLANK))
    sample = dict(islice(filled, SAMPLE_LINES))
    delimiter = delimiter_of(list(sample.values()))
    dialect = _layout(sample, delimiter, name)
    if delimiter != "," or dialect.width > 2 or len(dialect.header or ()) > 1:
        return dialect
    # A line such as 0,5 could be two numbers, or one with a decimal comma. A minus sign after the
    # comma, or a decimal point, shows that it is two.
    rows = (row for row in lines[dialect.start :] if row.strip(BLANK))
    if not all(_ONE_DECIMAL_COMMA.fullmatch(row) for row in rows):
        return dialect
    single = _layout(sample, ";", name)
    if single.header is None and dialect.width == 2:
        raise InputError(
            f"{name}, line {dialect.start + 1}: {lines[dialect.start].strip()[:40]!r} could be two "
            "numbers or one with a decimal comma; add a header line that names the columns"
        )
    return single


def delimiter_of(lines: list[str]) -> str:
    """Guess the delimiter of a table's lines: the one that leaves the most digits in cells that are
    numbers or dates.
    """
    lines = [LIST.sub("list0", line[:_SAMPLE_CHARACTERS]) for line in lines[:SAMPLE_LINES]]
    heads = [line for line in lines if line.strip() and not _COMMENT_MARK.match(line)][:1]
    lines = [line for line in lines if re.search("[0-9]", line) and not _COMMENT_MARK.match(line)]
    # The delimiter is judged on lines from the second half of the sample, which are unlikely to be
    # titles.
    lines = lines[len(lines) // 2 :][-20:]
    marked = [mark for mark in "\t;|" if any(mark in line.strip(" \t") for line in lines)]

    def digits(delimiter: str) -> int:
        cells = [cell for line in lines for cell in split(line, delimiter)]
        # Cells with thousands separators count as numbers only if the delimiter surely separates
        # cells. A comma does not if there is no decimal point: in `1 234,5`, the space may be the
        # delimiter and the comma a decimal one.
        is_parted = len(cells) > len(lines) and (delimiter != "," or "." in lines[0])
        numerals = filter(is_numeral, cells) if is_parted else []
        read = [*numerals] or [cell for cell in cells if number(cell) is not None]
        read += filter(is_only_stamp, cells)
        return sum(sum(map(str.isdigit, cell)) for cell in read)

    # If the header and every row have the same number of commas, semicolons or bars, then a space
    # belongs to a cell and is not the delimiter.
    names = _NAMES.fullmatch("".join(heads))
    is_marked = names and len({line.count(names[1]) for line in heads + lines}) == 1
    spaces = [] if is_marked else [WHITESPACE]
    return max([*marked, ",", ";", *spaces], key=digits)


def _layout(sample: dict[int, str], delimiter: str, name: str) -> Dialect:
    """Find a table's header, its row of units and its first data row.

    `sample` maps the index of each sampled line to its text.
    """
    lines = []
    for position, text in sample.items():
        mark = _COMMENT_MARK.match(text)
        cells = split(text[mark.end() if mark else 0 :], delimiter)
        lines.append(_Line(position, cells, bool(mark)))
    # A number with thousands separators is refused later, with a clear message. Until then it is
    # replaced by "0.", so that its line counts as data, unless the line looks like a title.
    is_usual = any(THOUSANDS.fullmatch(cell) for line in lines[-1:] for cell in line.cells)
    for line in lines:
        if line.cells and (is_usual or not line.cells[0][:1].isalpha()):
            line.cells[:] = [
                x if number(x) is not None or not is_numeral(x) else "0." for x in line.cells
            ]
    numeric = [line for line in lines if line.numbers]
    if not numeric:
        where = f" in its first {SAMPLE_LINES} lines" if len(sample) == SAMPLE_LINES else ""
        if any(LIST.search(text[:_SAMPLE_CHARACTERS]) for text in sample.values()):
            where += "; a cell holds a list, so give each number a column of its own"
        elif sample:
            where += f"; {FORMATS}"
        raise InputError(f"{name}: " + (f"has no row of numbers{where}" if sample else "is empty"))
    body = numeric[len(numeric) // 2 :]
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    usual = Counter(len(line.numbers) for line in body).most_common(1)[0][0]
    first = next(line for line in numeric if len(line.numbers) >= usual)
    at = lines.index(first)
    lines[:at] = above = [
        line._replace(is_record=_is_record(line, body[-20:])) for line in lines[:at]
    ]
    # The header is allowed to be wider than the sampled rows, because their last columns may all be
    # empty.
    widest = max(width, min(sample[line.position].count(delimiter) + 1 for line in body))
    widths = range(width, 1 + (width if delimiter == WHITESPACE else widest))

    if first.cells == [str(k) for k in range(width)] and width > 1 and not above:
        above = _numbered_header(first, lines[1:], name)
    header = _header(above, widths, delimiter, _has_fractions(body))
    names = next((line for line in above[-1:] if header in (None, line)), None)
    numeric = [line for line in numeric if line.position >= first.position]
    if names and delimiter in (",", WHITESPACE) and (cut := _split_thousands(names, numeric)):
        raise InputError(
            f"{name}, line {cut.position + 1}: {shown(sample[cut.position])} has more cells than "
            f"the header has names, as if it {HAS_THOUSANDS}, or name every column"
        )
    if names and _lacks_row_names(names, numeric, sample):
        return Dialect(delimiter, ["", *names.cells], first.position, width, [], True)
    # The data starts at the first line that looks like a row, even a damaged one, so that such a
    # row is reported and not skipped as a title.
    below = [line for line in lines if header is None or line.position > header.position]
    units = below.pop(0).cells if header and below and _is_units(below[0], first) else []
    rows = (line for line in below if _is_row(line, width) or (header and line.numbers))
    start = next(rows, first)
    if header is None:
        return Dialect(delimiter, None, start.position, width, [])
    return Dialect(delimiter, header.cells, start.position, len(header.cells), units)


def _split_thousands(names: _Line, rows: list[_Line]) -> _Line | None:
    """Find a row in which a number seems to have been cut at its thousands separator, which was
    taken for a delimiter.

    Gives the first row with more cells than the header if such cuts would explain all those rows,
    and otherwise None.
    """
    if names.is_comment or names.numbers:
        return None
    # A leading column of row numbers is skipped, because it cannot be the thousands of the next
    # cell.
    start = int(_is_counted(rows))
    wide = [row for row in rows if len(row.cells) > len(names.cells)]
    cells = [row.cells[start:] for row in wide]
    marks = [_SPLIT_THOUSANDS.sub("0", "|".join(own)).count("|") for own in cells]
    # A number was probably cut at a thousands separator if one column of digits hardly changes (the
    # thousands), or has cells with a leading zero (as from 1,013).
    is_likely = any(
        (len(set(own)) <= 2 and own[0].isdigit()) or any(re.match("0[0-9]{2}", x) for x in own)
        for own in zip(*cells, strict=False)
    )
    return wide[0] if is_likely and start + max(marks) < len(names.cells) else None


def _is_counted(rows: list[_Line]) -> bool:
    """Whether the rows start with whole numbers that rise."""
    firsts = [row.cells[0] for row in rows]
    return all(map(str.isdecimal, firsts)) and rises(np.array(firsts, float))


def _lacks_row_names(line: _Line, rows: list[_Line], sample: dict[int, str]) -> bool:
    """Whether the header has no cell for a first column of row names, as R writes it."""
    width = len(line.cells) + 1
    if line.is_comment or line.is_record or line.numbers or len(rows) < 2:
        return False
    if max(len(row.cells) for row in rows) != width or len(rows[-1].cells) != width:
        return False
    if all(sample[each.position].startswith('"') for each in (line, rows[0])):
        return len({row.cells[0] for row in rows}) == len(rows)
    # If the names are not quoted as R quotes them, a header that is one cell short could also be a
    # title, or lack its last name. The first column is then taken for row names only if it just
    # numbers the rows.
    seconds = [number(cell) for row in rows for cell in row.cells[1:2]]
    is_timed = is_stamp(rows[-1].cells[1]) or rises(np.array(seconds, complex).real)
    is_timed = is_timed or not is_named_as_index(line.cells[0])
    return width > 2 and _is_counted(rows) and is_timed


def _numbered_header(first: _Line, rest: list[_Line], name: str) -> list[_Line]:
    """Decide whether a first line of 0,1,2,... is a header, as pandas writes it.

    Gives a list with that line if so, and an empty list if it holds values. Raises InputError if it
    could be either.
    """
    if any(isinstance(number(cell), complex) for line in rest[:1] for cell in line.numbers):
        return [first._replace(is_comment=True)]
    if _has_fractions(rest):
        raise InputError(
            f"{name}, line {first.position + 1}: 0, 1, ... could be a header or values; "
            "name the columns in words, or write the values as 0.0, 1.0, ..."
        )
    return []


def _header(above: list[_Line], widths: range, delimiter: str, has_fractions: bool) -> _Line | None:
    """Choose the header among the lines `above` the data: the last that names real and imaginary
    parts, or else the last that is as wide as the rows. None if there is no header."""
    width, units = widths[0], None
    for line in reversed(above):
        words = [cell for cell in line.cells[:_SAMPLE_CELLS] if number(cell) is None]
        parts = sum(part_of(word) is not None and not _ALMOST_NUMBER.match(word) for word in words)
        if parts >= 2 and (delimiter != WHITESPACE or len(line.cells) == width):
            return line
    for line in reversed(above):
        if len(line.cells) not in widths or (line.is_comment and delimiter == WHITESPACE):
            continue
        if line.is_record:
            continue
        # A row of units is the header only if no row of names stands above it.
        if are_units(line.cells):
            units = line if not _is_row(line, len(line.cells)) else units
            continue
        # A line with whole numbers may still be the header, because sensors may be numbered, as in
        # time,1,2,3.
        is_numbered = has_fractions and all(cell.isdigit() for cell in line.numbers)
        has_word = any(cell[:1].isalpha() and not is_missing(cell) for cell in line.cells)
        if units and line.numbers and not (is_numbered and len(line.cells) > 2):
            break
        if not _is_row(line, len(line.cells)) or (is_numbered and (has_word or not line.cells[0])):
            return line
    return units


def _is_record(line: _Line, body: list[_Line]) -> bool:
    """Whether a line with few numbers or none is a data row whose readings are missing, and not a
    title or a header.
    """
    if line.is_comment or not line.cells:
        return False
    if all(row.cells[0].isdigit() for row in (line, *body)) and len(line.numbers) == 1:
        return line.position > 0 and len(line.cells) == len(body[0].cells)
    for row in body:
        for cell, usual in zip(line.cells[:_SAMPLE_CELLS], row.cells, strict=False):
            if is_stamp(cell) and is_stamp(usual):
                return True
            if cell == usual and number(cell) is None and not is_missing(cell):
                return all(
                    is_missing(a) or number(a) is not None or number(b) is None
                    for a, b in zip(line.cells, row.cells, strict=False)
                )
    return False


def _is_units(line: _Line, first: _Line) -> bool:
    """Whether a line under the header is a row of units.

    The cell "1" is allowed among words, as the unit of a pure number.
    """
    has_words = any(number(cell) is None and not is_missing(cell) for cell in line.cells)
    if line.is_record or line.position >= first.position:
        return False
    return are_units(line.cells) and (not line.numbers or has_words)


def _is_row(line: _Line, width: int) -> bool:
    """Whether a line is a data row, perhaps a damaged one, and not a title or a header."""
    if line.is_comment or not line.cells:
        return False
    if line.is_record:
        return True
    if len(line.cells) != width:
        return number(line.cells[0]) is not None or all(map(is_missing, line.cells))
    starts_as_number = all(re.match(r"[+(-]?\.?[0-9]\S*$", cell) for cell in line.cells)
    return bool(line.numbers) or starts_as_number or all(map(is_missing, line.cells))


def _has_fractions(lines: list[_Line]) -> bool:
    return any(not cell.lstrip("+-").isdigit() for line in lines for cell in line.numbers)
