"""Devices, channels and attributes, as libiio sees them, and the parsing of written values."""

import errno
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

_NUMBER = re.compile(r"[-+]?(\d{1,20}(\.\d{0,30})?|\.\d{1,30})([eE][-+]?\d{1,2})?")


class Refused(Exception):
    """The radio answers a command with this Linux error number."""

    def __init__(self, code: int = errno.EINVAL) -> None:
        super().__init__(errno.errorcode[code])
        self.code = code


@dataclass(frozen=True)
class Attribute:
    read: Callable[[], object]
    write: Callable[[str], None] | None = None


Attributes = dict[str, Attribute]


@dataclass(frozen=True)
class Channel:
    id: str
    output: bool
    attributes: Attributes
    name: str = ""
    format: str = ""  # of its samples, if it streams


@dataclass(frozen=True)
class Device:
    id: str
    name: str
    channels: list[Channel]
    attributes: Attributes = field(default_factory=dict)
    debug: Attributes = field(default_factory=dict)
    buffer: Attributes = field(default_factory=dict)

    def channel(self, name: str, output: bool) -> Channel:
        for channel in self.channels:
            if channel.output == output and name in (channel.id, channel.name):
                return channel
        raise Refused(errno.ENXIO)


def number(text: str, least: float = -1e30, most: float = 1e30) -> float:
    """Parse a number within limits. pyadi sends a rate as "1000000.0", and a gain may end in dB."""
    text = text.removesuffix("dB").strip()
    if not _NUMBER.fullmatch(text) or not least <= float(text) <= most:
        raise Refused
    return float(text)


def choice(text: str, options: Iterable[str]) -> str:
    if text not in options:
        raise Refused
    return text


def fixed(value: object) -> Attribute:
    return Attribute(lambda: value)


def stored(value: str, options: Iterable[str]) -> Attribute:
    """A setting that is checked and remembered, and has no effect on the signal."""

    def write(text: str) -> None:
        nonlocal value
        value = choice(text, options)

    return Attribute(lambda: value, write)
