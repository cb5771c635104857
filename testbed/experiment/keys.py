"""The schema's annotations as plain records, which the reader, writer and docs all follow."""

from collections.abc import Iterable, Iterator
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from msgspec import NODEFAULT, structs

from testbed.experiment.schema import Experiment, Location, Section
from testbed.inputs.text import abridged, shown

# A KeyPath is the parts of a key's dotted name, such as ("nodes", 0, "distance").
KeyPath = tuple[str | int, ...]
_LIMITS = ("gt", "ge", "lt", "le")


class Key(NamedTuple):
    """The type, default, range and meaning of one key of the experiment file.

    `kind` is a Section's class, a scalar's type, or tuple or dict, whose entries `item` describes.
    It is `object` for an option of the user's code, which may hold anything.
    """

    name: str
    kind: Any
    default: Any = NODEFAULT
    optional: bool = False
    item: Any = None  # the Key of each entry of a tuple or dict
    choices: tuple[str, ...] = ()
    meaning: str = ""
    unit: str = ""
    path: bool = False
    since: str = ""  # the release that added the key, if that was after 0.3
    limits: tuple[tuple[str, float], ...] = ()

    @property
    def is_section(self) -> bool:
        return issubclass(self.kind, Section)

    @property
    def is_free(self) -> bool:
        """Whether the key is an option of the user's code, which may hold any value."""
        return self.kind is object

    @property
    def is_scalar(self) -> bool:
        return self.item is None and not self.is_section and not self.is_free

    def holding(self, value: Any) -> "Key":
        """Give the Key by which to read or write `value`.

        It is this Key, except that an option of the user's code that holds a list or a map gets a
        Key of that kind.
        """
        if self.is_free and isinstance(value, list | tuple | dict):
            return self._replace(kind=dict if isinstance(value, dict) else tuple, item=self)
        return self


ROOT = Key("", Experiment)


@cache
def keys_of(section: type[Section]) -> dict[str, Key]:
    """A section's keys by name, in the schema's order."""
    keys = {}
    for field in structs.fields(section):
        if field.type is Location:
            continue
        default = field.default if field.default_factory is NODEFAULT else field.default_factory()
        keys[field.name] = _describe(field.name, field.type)._replace(default=default)
    return keys


def _describe(name: str, hint: Any) -> Key:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Annotated:
        extra = args[1].extra
        return _describe(name, args[0])._replace(
            meaning=args[1].description,
            unit=extra["unit"],
            path=extra["path"],
            since=extra["since"],
            limits=tuple((limit, extra[limit]) for limit in _LIMITS if limit in extra),
        )
    if origin in (Union, UnionType):
        (inner,) = (arg for arg in args if arg is not NoneType)
        return _describe(name, inner)._replace(optional=True)
    if origin is Literal:
        return Key(name, str, choices=args)
    if origin in (tuple, dict):
        return Key(name, origin, item=_describe(name, args[0 if origin is tuple else 1]))
    return Key(name, object if hint is Any else hint)


def all_keys(section: type[Section] = Experiment, prefix: str = "") -> Iterator[tuple[str, Key]]:
    """Every key with its dotted name, in which * stands for any entry of a list."""
    for name, key in keys_of(section).items():
        yield prefix + name, key
        if key.is_section:
            yield from all_keys(key.kind, f"{prefix}{name}.")
        elif key.item and key.item.is_section:
            yield from all_keys(key.item.kind, f"{prefix}{name}.*.")


def dotted(path: KeyPath) -> str:
    return ".".join(map(str, path))


def nearest(text: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that `text` is most likely a misspelling or a part of, or None."""
    from difflib import get_close_matches

    by_lower = {choice.lower(): choice for choice in choices}
    text = text[:100].lower()
    close = get_close_matches(text, by_lower, 1, cutoff)
    close = close or [choice for choice in by_lower if len(text) > 2 and text in choice]
    return by_lower[close[0]] if close else None


def not_among(text: str, choices: Iterable[str], what: str = "one of") -> str:
    """Give the error text for a `text` that is not among the `choices`.

    It lists them, and suggests the nearest.
    """
    choices = list(choices)
    listed, guess = abridged(choices, 20), nearest(text, choices)
    return f"{shown(text)} is not {what}: {listed}" + (f"; did you mean {guess}?" if guess else "")


def unknown_key(name: str, section: type[Section]) -> str:
    """Give the error text for a key `name` that the `section` does not have.

    It suggests the nearest key, in this section or another.
    """
    here = keys_of(section)
    everywhere: dict[str, list[str]] = {}
    for full, key in all_keys():
        everywhere.setdefault(key.name, []).append(full)
    last = name.rpartition(".")[2]
    close = nearest(last, here)
    far = last if last in everywhere else None if close else nearest(last, everywhere, 0.75)
    guesses = [close] if close else []
    if far and far != close:
        guesses += [full if "." in full else f"{full} at the top level" for full in everywhere[far]]

    problem = f"unknown key {shown(name)}"
    if name.isdigit():
        return f"{problem}; if it is part of a number, write that with a point and no comma"
    if "=" in name and "radio" in here and name.partition("=")[0].strip() not in here:
        return f"{problem}; if it is part of a radio's URI, put the whole URI in quotes"
    if ":" in name or "=" in name:
        return f"{problem}; write `key: value`, with a space after the colon"
    if "." in name and guesses:
        problem += " (sections are indented, not joined by dots)"
    if guesses:
        return f"{problem}; did you mean {' or '.join(guesses)}?"
    return f"{problem}; the keys here are {', '.join(here)}"
