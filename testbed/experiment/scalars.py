"""One value's text, read as the type that the schema gives its key."""

import math
import operator
import re
from pathlib import Path
from typing import Any

from testbed.errors import InputError, explained
from testbed.experiment.keys import Key, not_among
from testbed.experiment.units import format_number, parse_complex, parse_number
from testbed.inputs.text import shown

_MOST_CHARACTERS = 4096
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_REAL = rf"(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WHOLE = re.compile(rf"[+-]?{_DIGITS}")
_NUMBER = re.compile(rf"[+-]?{_REAL}")
_COMPLEX = re.compile(rf"(?:[+-]?{_REAL} ?[+-] ?|[+-]?){_REAL}j")
_MOST_DIGITS = 200
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_TRUTH = _BOOLEANS | {"1": True, "0": False}
# In an option of the user's code, these unquoted words stand for values and not for text.
_WORDS: dict[str, Any] = {**_BOOLEANS, "null": None, "~": None, "": None}
_WORDS |= {f"{sign}{dot}inf": float(f"{sign}inf") for sign in ("", "+", "-") for dot in ("", ".")}
# OTHER_NAMES maps a key's name to the synonyms that it accepts, each with the choice that it stands
# for.
OTHER_NAMES = {"backend": {"radios": "pluto"}}
_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# A byte 0xNN of a path that is not UTF-8 is written to YAML as the private character U+F00NN,
# because Python holds such a byte as a surrogate, which YAML cannot store.
BYTES_AS_TEXT = {0xDC00 + byte: 0xF0000 + byte for byte in range(0x80, 0x100)}
_TEXT_AS_BYTES = {text: byte for byte, text in BYTES_AS_TEXT.items()}


def parse_scalar(text: str, key: Key, folder: Path | None) -> object:
    """Parse the `text` of one value as the type of `key`.

    An InputError gives only the cause, and the caller adds the file and the key.
    """
    if key.choices:
        other_names = OTHER_NAMES.get(key.name, {})
        choice = other_names.get(as_choice(text), as_choice(text))
        if choice not in key.choices:
            raise InputError(not_among(text, [*key.choices, *other_names]))
        return choice
    if key.kind is str:
        return _path(text, folder) if key.path else _text(text)
    if key.kind is bool:
        if text.strip().lower() not in _TRUTH:
            raise InputError(f"{shown(text)} is neither true nor false")
        return _TRUTH[text.strip().lower()]
    if key.optional and text.lower() == "none":
        return None
    return parse_complex(text) if key.kind is complex else _number(text, key)


def as_choice(text: str) -> str:
    """The standard spelling of a choice: `Sum_Power` and `sum power` both give sum-power."""
    return re.sub(r"[\s_\u2010-\u2014]", "-", text.strip().lower())


def describe_range(key: Key) -> str:
    """A key's limits in words, such as "above 0 and at most 1"."""
    return " and ".join(
        f"{_LIMITS[limit]} {format_number(bound, key.unit)}" for limit, bound in key.limits
    )


def _number(text: str, key: Key) -> float:
    exact = parse_number(text, key.unit, is_rate=key.name.endswith("rate"))
    if not math.isfinite(float(exact)):
        raise InputError(f"{shown(text)} is too large")
    if key.kind is int and exact != int(exact):
        raise InputError(f"{shown(text)} is not a whole number")
    value = key.kind(exact) + 0  # Adding 0 turns -0.0 into 0.0.
    if not all(getattr(operator, limit)(value, bound) for limit, bound in key.limits):
        bare = f" (a bare number is in {key.unit})" if key.unit and text[-1].isdigit() else ""
        raise InputError(f"{shown(text)} is out of range{bare}; it must be {describe_range(key)}")
    return value


def _text(text: str) -> str:
    if not text.strip():
        raise InputError("is empty")
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"is longer than the limit of {_MOST_CHARACTERS} characters")
    if odd := CONTROL.search(text):
        raise InputError(f"{shown(text)} holds the control character {odd[0]!r}")
    return text


def _path(text: str, folder: Path | None) -> str:
    text = _path_text(text)
    with explained(InputError, f"{shown(text)} cannot be located", "", (OSError, RuntimeError)):
        path = Path(text).expanduser() if text.startswith("~/") else Path(text)
        if not path.is_absolute():
            path = (folder or Path.cwd()) / path
            # Only the folder's symbolic links are resolved. A linked file keeps its own name,
            # because its suffix tells its format.
            path = path.resolve() if path.name == ".." else path.parent.resolve() / path.name
    return _path_text(str(path))


def _path_text(text: str) -> str:
    return _text(text.translate(BYTES_AS_TEXT)).translate(_TEXT_AS_BYTES)


def parse_option(text: str) -> Any:
    """Parse the unquoted text of an option for the user's code as a number, a boolean or None, if
    it looks like one.

    Other text is returned unchanged.
    """
    if text == "None":
        return None
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if len(text) > _MOST_DIGITS:
        return text
    # The Unicode minus sign U+2212 is accepted, because it comes with text pasted from a paper.
    number = text.replace("\u2212", "-")
    if _WHOLE.fullmatch(number):
        return int(number)
    if _NUMBER.fullmatch(number):
        if math.isinf(float(number)):
            raise InputError(f"{shown(text)} is too large; write inf, or quote it if it is text")
        return float(number)
    return parse_complex(number) if _COMPLEX.fullmatch(number) else text


def format_option(value: Any) -> str:
    """A number, a boolean or None as text that reads back with the same type and value."""
    # A NumPy scalar becomes Python's own number.
    value = value.item() if hasattr(value, "item") else value
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int | float | complex) and value == value:
        return repr(value).strip("()")
    raise InputError(
        f"a value must be a number, a boolean, text, a list or a map, not {shown(repr(value))}"
    )
