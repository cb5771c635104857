"""Takes the unit off cells such as `20.98 C`, where a whole column is written so."""

import re
from collections import Counter
from itertools import zip_longest

from testbed.inputs.cells import WHITESPACE, is_failure, is_missing, join, number, split

_QUANTITY = re.compile(
    r"([+\u2212-]?[0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?)\s*"
    r"((?:deg |° )?(?:[^\W\d_]|[°%‰℃℉])(?:[^\W\d_]|[°%/^·*]| ?RH){0,11}[23]?)"
)
_SAMPLE_LINES = 200
_MOST_CHARACTERS = 20_000  # of a line of the sample


def without_suffixes(lines: list[str]) -> tuple[list[str], dict[int, str]]:
    """The lines with bare numbers, and the unit of each column that had one.

    A cell with another unit than its column's stays as it is, and so is refused as no number.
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
    filled = [cell for cell in cells if not is_missing(cell) and not is_failure(cell)]
    matches = [match for cell in filled if (match := _match(cell))]
    if 2 * len(matches) <= len(filled) or len({match[1] for match in matches}) < 2:
        return ""
    return Counter(match[2] for match in matches).most_common(1)[0][0]


def _match(cell: str) -> re.Match[str] | None:
    match = _QUANTITY.fullmatch(cell) if len(cell) < 64 else None
    return match if match and number(cell) is None else None  # 2i is a number as it stands.


def _stripped(line: str, mark: str, units: dict[int, str]) -> str:
    cells = split(line, mark)
    matches = {k: _match(cells[k]) for k in units if k < len(cells)}
    bare = {k: match[1] for k, match in matches.items() if match and match[2] == units[k]}
    if not bare:
        return line
    ending = line[len(line.rstrip(mark)) :]  # Empty cells at the end still count for the width.
    return join([bare.get(k, cell) for k, cell in enumerate(cells)], mark) + ending
