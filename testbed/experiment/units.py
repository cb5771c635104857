"""Numbers with units, to and from text. Decimal arithmetic keeps `20 ms` exactly 0.02."""

import cmath
import math
import re
from decimal import Context, Decimal

from testbed.errors import InputError
from testbed.inputs.text import shown

_EXACT = Context(prec=60)
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(.*)", re.DOTALL
)
# The prefix m stands for mega here, because units are compared in lower case.
_PREFIXES = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}
_SPELLINGS = {
    "Hz": {prefix + hz: size for prefix, size in _PREFIXES.items() for hz in ("hz", "")},
    "s": {"s": "1", "sec": "1", "ms": "1e-3", "us": "1e-6", "\u03bcs": "1e-6", "ns": "1e-9"}
    | {"min": "60", "h": "3600"},
    "ppm": {"ppm": "1", "ppb": "1e-3"},
    "deg": {"deg": "1", "degrees": "1", "°": "1", "rad": repr(180 / math.pi)},
}
_RATES = {p + per: size for p, size in _PREFIXES.items() for per in ("s/s", "sps", "sa/s")}
_USUAL = {"Hz": "Hz, kHz, MHz or GHz", "s": "s, ms, us, min or h", "deg": "deg or rad"}
_WRITTEN_PREFIXES = (("G", 9), ("M", 6), ("k", 3))


def parse_number(text: str, unit: str = "", is_rate: bool = False) -> Decimal:
    """Parse a number with an optional unit, such as "915 MHz", and give its value in `unit`.

    With `is_rate`, the text may also be in samples a second.
    """
    match = _NUMBER.fullmatch(_tidy(text))
    if not match:
        raise InputError(f"{shown(text)} is not a finite number")
    number, suffix = match.groups()
    sizes = {"": "1", unit.casefold(): "1"} | _SPELLINGS.get(unit, {})
    if is_rate and unit == "Hz":
        sizes |= _RATES
    size = "1e-3" if unit == "Hz" and suffix == "mHz" else sizes.get(suffix.casefold())
    if size is not None:
        return _EXACT.multiply(Decimal(number), Decimal(size))
    if re.match(r"[,.']?[0-9]", suffix):
        raise InputError(
            f"{shown(text)} is ambiguous; write a decimal point, and nothing between thousands"
        )
    if unit:
        raise InputError(f"{shown(text)} has the wrong unit; use {_USUAL.get(unit, unit)}")
    raise InputError(f"{shown(text)} is not a plain number; this key has no unit")


def parse_complex(text: str) -> complex:
    """A finite complex number, written with i or j."""
    compact = re.sub(r"\s*([+-])\s*", r"\1", _tidy(text))
    try:
        value = complex(re.sub(r"\s*\*?\s*[ijIJ](\)?)$", r"j\1", compact))
    except ValueError:
        value = complex("nan")
    if not cmath.isfinite(value):
        raise InputError(f"{shown(text)} is not a finite number such as 0.95 or 0.9+0.1j")
    return value


def format_number(value: float, unit: str = "") -> str:
    """The shortest text that reads back as exactly this value."""
    text = repr(value if isinstance(value, int) else float(value)).removesuffix(".0")
    if unit == "Hz" and value < 1e12:
        for prefix, power in _WRITTEN_PREFIXES:
            if value >= 10**power:
                return f"{Decimal(text).scaleb(-power, _EXACT).normalize(_EXACT):f} {prefix}Hz"
    return f"{text} {unit}".rstrip()


def format_complex(value: complex) -> str:
    if not value.imag:
        return format_number(value.real)
    sign = "+" if value.imag > 0 else ""
    return f"{format_number(value.real)}{sign}{format_number(value.imag)}j"


def _tidy(text: str) -> str:
    if len(text) > 200:
        raise InputError(f"{shown(text)} is too long for a number")
    return text.strip().replace("\u2212", "-").replace("\u2013", "-")
