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

_MARKED_UNIT = re.compile(
    r"[-\u2013\u2014]+|[(\[].*[)\]]|[°º%].{0,4}|deg(rees?)?[ _.]?[cfk]?|\w{1,4}/\w{1,3}[23²³]?"
    r"|(yy|dd|hh|mm)[-ymdhst:/. ]+|celsius|fahrenheit|kelvin|percent|units?",
    re.IGNORECASE,
)
_PLAIN_UNIT = re.compile(
    r"[numµμckhMG]?(s|m|g|V|A|W|Pa|Hz|bar|rad)|[CFKh1]|dB\w{0,2}|sec|min|pp[mb]|lx|lux|psi|rpm|RH"
    # The unit words TS, RN, Smp, Avg, Min, Max, Tot and Std are what Campbell loggers write in
    # their rows of units.
    r"|[Vv]olts?|UTC|a\.u\.|TS|RN|Smp|Avg|Min|Max|Tot|Std"
)
# _NAMED_UNIT matches the units that may stand in brackets after a column's name. Only known units
# are accepted, because such brackets hold a place, a gas or a number just as often.
_NAMED_UNIT = re.compile(
    r"[pnumµμcdkhMG]?(s|m|g|l|L|V|A|W|Wh|VA|J|N|T|S|Pa|Hz|bar|rad|Ohm|ohm|Ω|mol)[23²³]?|[CFKh℃℉‰]"
    r"|dB\w{0,3}|[°º%] ?\w{0,3}|[Dd]eg(rees?)?[ _.]?[CFKcfk]?|[\w%]{1,4}/[\w^/]{1,6}|pp[mbt]v?"
    r"|secs?|mins?|lx|lux|psi|rpm|RH|pH|NTU|PSU|atm|Torr|(mm|in)Hg|mb|mph|kph|kn|knots|ft|a\.u\."
    r"|(?i:volts?|amps?|watts?|counts?|celsius|fahrenheit|kelvin|percent|seconds|minutes|hours|days)"
)
_FREQUENCY = re.compile(r"f|(.*[ _])?fre[qk].*|(.*[^a-z])?[kmg]?hz[)\]]?", re.IGNORECASE)


class Signal(NamedTuple):
    """A series in a table: one column, or a real and an imaginary one."""

    name: str
    columns: tuple[int, ...]


def part_of(label: str) -> tuple[str, str] | None:
    """Split a column's name into its stem and the part of a complex number that it names (real,
    imag, i or q).

    `h1_re` gives ("h1", "real"), and a name with no such part gives None.
    """
    for text in (label, _UNIT.sub("", label)) if len(label) <= 200 else ():
        for form in _FORMS:
            if match := form.fullmatch(text):
                part = match["part"].lower()
                return match["stem"], {"re": "real", "im": "imag"}.get(part[:2], part)
    return None


def counts_rows(label: str) -> bool:
    """Whether a column's name, such as "time" or "index", marks it as counting the rows.

    `--channel-columns` leaves such columns out of its numbering.
    """
    return _COUNTER.fullmatch(without_unit(label)) is not None


def without_unit(label: str) -> str:
    """A column's name without the brackets at its end: `T (K)` gives `T`."""
    return _UNIT.sub("", label[:200])


def unit_in(label: str) -> str:
    """Give the unit in a column's name such as `T (K)` or `T, °C (roof)`, or "" if it has none."""
    match = _UNIT.search(label[:200])
    if match and _NAMED_UNIT.fullmatch(inner := match[0].strip(" ()[]")):
        return inner
    match = re.search(r"[°º][CF]\b|(?<=[ ,])%(?![\w%])", label[:200])
    return match[0] if match else ""


def is_frequency(label: str) -> bool:
    """Whether a column's name says that it holds frequencies."""
    return _FREQUENCY.fullmatch(label[:200]) is not None


def are_units(cells: list[str]) -> bool:
    """Whether a row under a header holds units, and so neither names nor values."""
    filled = [cell for cell in cells if cell]
    marked = [cell for cell in filled if _MARKED_UNIT.fullmatch(cell)]
    plain = [cell for cell in filled if cell not in marked and _PLAIN_UNIT.fullmatch(cell)]
    known = len(marked) + len(plain)
    return bool(filled) and (known == len(filled) or (bool(marked) and 2 * known >= len(filled)))


def signals(header: list[str], place: str) -> list[Signal]:
    """The series that a header names, in the file's order. A real and an imaginary column of one
    name make one series. `place` begins the message if a part has no partner."""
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
