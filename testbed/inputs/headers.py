"""What a table's header says: which columns are real and imaginary parts, and which count rows."""

import re
from typing import NamedTuple

from testbed.errors import InputError
from testbed.inputs.text import shown

_PART = "real|re|imaginary|imag|im|i|q"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<part>{_PART})(?P<stem>)(?:[ _-]?part)?",
        rf"(?P<stem>.*)[ _.:-](?P<part>{_PART})(?:[ _-]part)?",
        rf"(?P<stem>.*?) ?[(\[](?P<part>{_PART})[)\]]",
        rf"(?P<part>{_PART}) ?[({{](?P<stem>.*)[)}}]",
        rf"(?P<part>{_PART})(?:[ _.:-]|(?=[0-9]))(?P<stem>.+)",
        rf"(?P<stem>.*[0-9])(?P<part>{_PART})",
        r"(?P<stem>.*)(?P<part>real|imag)",
    )
]
_UNIT = re.compile(r" ?[(\[][^()\[\]]*[)\]]$")
_COUNTER = re.compile(
    r"|#|n|k|t|no\.?|row|idx|index|steps?|samples?|frame|date|datetime|seconds|unnamed: 0"
    r"|(time|t|timestamp)([ _](s|ms|us|ns|sec))?",
    re.IGNORECASE,
)


class Signal(NamedTuple):
    """A series in a table: one column, or a real and an imaginary one."""

    name: str
    columns: tuple[int, ...]


def part_of(label: str) -> tuple[str, str] | None:
    """("h1", "real") for `h1_re`, `Re(h1)` and the like; the parts are real, imag, i and q."""
    for text in (label, _UNIT.sub("", label)) if len(label) <= 200 else ():
        for form in _FORMS:
            if match := form.fullmatch(text):
                part = match["part"].lower()
                return match["stem"], {"re": "real", "im": "imag"}.get(part[:2], part)
    return None


def counts_rows(label: str) -> bool:
    """Whether this is a time or index column."""
    return _COUNTER.fullmatch(_UNIT.sub("", label[:200])) is not None


def signals(header: list[str], place: str) -> list[Signal]:
    """Every column, with real and imaginary parts of one name joined, in the order of the file."""
    found = []
    parts: dict[tuple[str, str], list[Signal]] = {}
    for column, label in enumerate(header):
        stem, part = part_of(label) or (label, "whole")
        parts.setdefault((stem.casefold(), part), []).append(Signal(stem, (column,)))
    for (stem, part), reals in parts.items():
        imags = parts.get((stem, {"real": "imag", "i": "q"}.get(part, "")), [])
        found += [Signal(a.name, a.columns + b.columns) for a, b in zip(reals, imags, strict=False)]
    paired = {column for signal in found for column in signal.columns}
    for (_, part), group in parts.items():
        for column in (signal.columns[0] for signal in group if signal.columns[0] not in paired):
            if part == "imag" or (part == "real" and paired):
                other = "real" if part == "imag" else "imaginary"
                raise InputError(f"{place}: column {shown(header[column])} has no {other} part")
            found.append(Signal(header[column], (column,)))
    return sorted(found, key=lambda signal: signal.columns)
