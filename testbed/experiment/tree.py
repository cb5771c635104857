"""YAML as a tree of text that remembers its lines. The schema, not YAML, says what text means."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from testbed.errors import InputError
from testbed.inputs.text import MIB, clean, shown

MOST_BYTES = MIB
MOST_DEPTH = 16
MOST_VALUES = 100_000  # the most values in a file, with every YAML alias expanded

_TOO_DEEP = f"nested deeper than the limit of {MOST_DEPTH} levels"
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_TAGS = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|map|seq|merge)")
# This pattern finds the no-break spaces that pasting from a web page leaves in indentation and
# around punctuation, where YAML needs plain spaces.
_PASTED_SPACES = re.compile(r"^[ \xa0-]+|[:,][ \xa0]+|[ \xa0]+(?=#|$)", re.MULTILINE)


class Origin(NamedTuple):
    """Where YAML text came from, a file or an override: its name in messages, and the folder that
    its relative paths start from.
    """

    name: str
    folder: Path | None = None
    has_lines: bool = True
    is_override: bool = False


class Item(NamedTuple):
    """A YAML value as written, with its file and line: text, a list of Items, or a dict of
    Items."""

    value: Any
    origin: Origin
    line: int = 1
    quoted: bool = False
    size: int = 1

    @property
    def is_null(self) -> bool:
        return not self.quoted and self.value in ("", "~", "null", "Null", "NULL")

    def error(self, problem: str) -> InputError:
        line = f", line {self.line}" if self.origin.has_lines else ""
        return InputError(f"{self.origin.name}{line}: {problem}")


def parse(text: str, origin: Origin) -> Item:
    """Parse one YAML document into Items, or raise an InputError that names the line."""
    if len(text) > MOST_BYTES:
        raise InputError(f"{origin.name}: larger than the limit of {MOST_BYTES // MIB} MiB")
    text = clean(text)
    if "\xa0" in text:
        text = "\n".join(_plain_spaces(line) for line in text.split("\n"))
    if odd := yaml.reader.Reader.NON_PRINTABLE.search(text):
        place = Item("", origin, text.count("\n", 0, odd.start()) + 1)
        raise place.error(f"the character {odd[0]!r} is not allowed; save the file as UTF-8 text")
    try:
        return _Composer(yaml.parse(text, _LOADER), origin).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, origin) from None
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{origin.name}: not valid YAML: {error}") from None


def _plain_spaces(line: str) -> str:
    # A long line keeps its no-break spaces, because the search for them takes quadratic time in a
    # run of spaces.
    if len(line) > 1000:
        return line
    return _PASTED_SPACES.sub(lambda match: match[0].replace("\xa0", " "), line)


def _syntax_error(error: yaml.MarkedYAMLError, text: str, origin: Origin) -> InputError:
    lines = text.split("\n")
    mark, start = error.problem_mark, error.context_mark
    line = min(mark.line if mark else 0, len(lines) - 1)
    problem = f"not valid YAML: {error.problem}"
    if error.context and start and start.line != line and origin.has_lines:
        problem += f" ({error.context} that starts on line {start.line + 1})"
    if re.match(r" *\t", lines[line]):
        problem = "indented with a tab; YAML needs spaces"
    # The YAML library's own error for deep nesting is reported as ours, because its scanner looks
    # ahead and can reach its limit first.
    elif "nesting depth" in problem:
        problem = _TOO_DEEP
    elif "mapping values" in problem:
        problem += "; check the indentation, and that each `key: value` has its space"
    elif "escape" in problem or "hexdecimal" in problem:
        problem += "; put text with backslashes in single quotes"
    return Item("", origin, line + 1).error(problem)


class _Composer:
    """Builds the tree of Items from the YAML parser's events, and stops as soon as a file is too
    deep or has too many values."""

    def __init__(self, events: Iterator[Any], origin: Origin) -> None:
        self._events = events
        self._origin = origin
        self._anchors: dict[str, Item] = {}
        self._values = 0

    def document(self) -> Item:
        root = Item("", self._origin)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                item = self._item(next(self._events), 0)
                if item.is_null:
                    continue
                if not root.is_null:
                    raise item.error("a second document starts here; a file holds one experiment")
                root = item
        return root

    def _item(self, event: Any, depth: int) -> Item:
        here = Item("", self._origin, event.start_mark.line + 1)
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise here.error(
                    f"no finished anchor {shown('&' + str(event.anchor))} stands above; "
                    "put text that starts with * in quotes"
                )
            self._count(self._anchors[event.anchor].size, here)
            return self._anchors[event.anchor]
        self._count(1, here)
        if depth > MOST_DEPTH:
            raise here.error(_TOO_DEEP)
        if event.tag and not _TAGS.fullmatch(event.tag):
            raise here.error(f"the tag {shown(event.tag)} is not allowed; write a plain value")
        if isinstance(event, yaml.ScalarEvent):
            quoted = bool(event.style) or event.tag in _TEXT_TAGS
            item = here._replace(value=event.value, quoted=quoted)
        else:
            children = []
            while not isinstance(child := next(self._events), yaml.CollectionEndEvent):
                children.append(self._item(child, depth + 1))
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = children if is_list else _mapping(children)
            item = here._replace(value=value, size=self._values - before)
        if event.anchor:
            self._anchors[event.anchor] = item
        return item

    def _count(self, values: int, here: Item) -> None:
        self._values += values
        if self._values > MOST_VALUES:
            raise here.error(f"more than the limit of {MOST_VALUES} values, aliases written out")


def _mapping(children: list[Item]) -> dict[str, Item]:
    entries: dict[str, Item] = {}
    for name, item in zip(children[::2], children[1::2], strict=True):
        if not isinstance(name.value, str):
            raise name.error("a key must be a plain word")
        if name.value in entries:
            first = entries[name.value].line
            where = f", first on line {first}" if name.origin.has_lines else ""
            raise name.error(f"the key {shown(name.value)} is repeated{where}; keep one")
        entries[name.value] = item._replace(line=name.line)
    if merged := entries.pop("<<", None):
        for source in merged.value if isinstance(merged.value, list) else [merged]:
            if not isinstance(source.value, dict):
                raise merged.error("<< needs a section to merge, such as *name")
            for key, item in source.value.items():
                entries.setdefault(key, item)
    return entries
