"""The table of keys in docs/experiment.md. `python -m testbed.experiment.reference` prints it."""

import re

from msgspec import NODEFAULT

from testbed.experiment.keys import Key, all_keys
from testbed.experiment.units import format_number
from testbed.experiment.writer import format_value

_KINDS = {
    str: "text",
    int: "whole",
    float: "number",
    complex: "complex",
    bool: "boolean",
    tuple: "list",
}
_BOUNDS = {"gt": "above", "ge": "from", "lt": "below", "le": "to"}


def key_table() -> str:
    """The Markdown table of all keys, with their defaults, ranges and meanings."""
    rows = [_row(name, key) for name, key in all_keys() if key.meaning]
    return "\n".join(["| Key | Default | Values | Meaning |", "|---" * 4 + "|", *rows])


def _row(name: str, key: Key) -> str:
    default = "required" if key.default is NODEFAULT else f"`{format_value(key.default, key)}`"
    meaning = key.meaning.replace("<", "&lt;").replace("*", r"\*").replace("|", r"\|")
    return f"| `{name}` | {default} | {_values(key)} | {meaning} |"


def _values(key: Key) -> str:
    """What a key takes: its choices, or its kind, range and unit, as in "above 0 to 10 s"."""
    if key.choices:
        return ", ".join(key.choices)
    kind = "path" if key.path else _KINDS.get(key.kind, "section")
    if not key.limits:
        return key.unit or kind
    bounds = []
    for limit, bound in key.limits:
        # A range is printed with its unit once, at the end. A range of frequencies has the unit on
        # both bounds, because their prefixes may differ.
        has_unit = key.unit == "Hz" or limit == key.limits[-1][0]
        bounds.append(f"{_BOUNDS[limit]} {_short(bound, key.unit if has_unit else '')}")
    span = " ".join(bounds).replace(" below", " to below")
    if len(bounds) == 2:
        span = span.removeprefix("from ")
    return f"whole, {span}" if key.kind is int else span


def _short(bound: float, unit: str) -> str:
    """A bound as text, in which a large power of ten is written as 1e12."""
    return re.sub(r"^1(0{6,})\b", lambda zeros: f"1e{len(zeros[1])}", format_number(bound, unit))


if __name__ == "__main__":
    print(key_table())
