"""Options for the user's code. They have no schema, so a value's form gives its type."""

import math
import re
from typing import Any

from testbed.errors import InputError
from testbed.experiment.units import parse_complex
from testbed.inputs.text import shown

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_REAL = rf"(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WHOLE = re.compile(rf"[+-]?{_DIGITS}")
_NUMBER = re.compile(rf"[+-]?{_REAL}")
_COMPLEX = re.compile(rf"(?:[+-]?{_REAL} ?[+-] ?|[+-]?){_REAL}j")
_MOST_DIGITS = 200
_WORDS: dict[str, Any] = {"true": True, "yes": True, "on": True}
_WORDS |= {"false": False, "no": False, "off": False, "null": None, "~": None, "": None}
_WORDS |= {f"{sign}{dot}inf": float(f"{sign}inf") for sign in ("", "+", "-") for dot in ("", ".")}


def parse_option(text: str) -> Any:
    """Text without quotes as a number, a boolean or None, if it looks like one."""
    if text == "None":
        return None
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if len(text) > _MOST_DIGITS:
        return text
    number = text.replace("\u2212", "-")  # a minus sign pasted from a paper
    if _WHOLE.fullmatch(number):
        return int(number)
    if _NUMBER.fullmatch(number):
        if math.isinf(float(number)):
            raise InputError(f"{shown(text)} is too large; write inf, or quote it if it is text")
        return float(number)
    return parse_complex(number) if _COMPLEX.fullmatch(number) else text


def format_option(value: Any) -> str:
    """A number, a boolean or None as text that reads back with the same type and value."""
    value = value.item() if hasattr(value, "item") else value  # NumPy's scalars
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int | float | complex) and value == value:
        return repr(value).strip("()")
    raise InputError(
        f"a value must be a number, a boolean, text, a list or a map, not {shown(repr(value))}"
    )
