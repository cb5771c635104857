"""Parses the arguments of an iiod command, and raises Refused for any that are not valid."""

import errno

from hil.virtual.pluto import VirtualPluto
from hil.virtual.tree import Attribute, Attributes, Refused


def exactly(count: int, words: list[str]) -> list[str]:
    if len(words) != count:
        raise Refused
    return words


def whole(word: str) -> int:
    if not word.isdecimal():
        raise Refused
    return int(word)


def group_of(pluto: VirtualPluto, words: list[str]) -> tuple[Attributes, list[str]]:
    """Parse "device [INPUT ch | OUTPUT ch | DEBUG | BUFFER]" at the start of `words`.

    Returns the attributes that it names, and the remaining words.
    """
    device = pluto.device(*exactly(1, words[:1]))
    kind = words[1].upper() if len(words) > 1 else ""
    if kind in ("INPUT", "OUTPUT") and len(words) > 2:
        return device.channel(words[2], kind == "OUTPUT").attributes, words[3:]
    if kind in ("DEBUG", "BUFFER"):
        return device.debug if kind == "DEBUG" else device.buffer, words[2:]
    return device.attributes, words[1:]


def find(group: Attributes, rest: list[str]) -> Attribute:
    (name,) = exactly(1, rest)
    if name not in group:
        raise Refused(errno.ENOENT)
    return group[name]
