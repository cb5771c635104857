"""An experiment as text that reads back exactly, and the keys in which two of them differ."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from testbed.experiment.keys import ROOT, Key, KeyPath, dotted, keys_of
from testbed.experiment.random_nodes import has_drawn_nodes
from testbed.experiment.scalars import BYTES_AS_TEXT, format_option
from testbed.experiment.schema import Experiment
from testbed.experiment.units import format_complex, format_number

_PLAIN = re.compile(r"[A-Za-z/][A-Za-z0-9_./-]*")
# These words are written in quotes, or other YAML readers would take them for booleans, nulls or
# numbers.
_NOT_PLAIN = ("null", "true", "false", "yes", "no", "on", "off", "y", "n", "inf", "none")


def dumps(experiment: Experiment) -> str:
    """The experiment as YAML, with every key, its unit, and absolute paths."""
    return _yaml(experiment, may_omit=lambda key: False)


def dumps_briefly(experiment: Experiment) -> str:
    """The experiment as YAML, without the keys that have their defaults."""
    return _yaml(experiment, may_omit=lambda key: True)


def fingerprint_text(experiment: Experiment) -> str:
    """Give the YAML text whose digest identifies an experiment in a stored sweep.

    Keys newer than release 0.3 are left out while they have their defaults, so that adding a key
    does not change the digests of earlier sweeps.
    """
    return _yaml(experiment, may_omit=lambda key: bool(key.since))


def _yaml(experiment: Experiment, may_omit: Callable[[Key], bool]) -> str:
    """Write the experiment as YAML. A key is left out if it has its default value and
    `may_omit(key)` is true.
    """
    if experiment.nodes and not has_drawn_nodes(experiment):
        # Nodes that differ from those that `random_nodes` would draw are written without that
        # section, or the text would not read back.
        experiment = replace(experiment, random_nodes=None)
    return "".join(f"{line}\n" for line in _lines(experiment, ROOT, may_omit))


def changed_keys(a: Experiment, b: Experiment) -> list[str]:
    """The dotted keys whose values differ. A list whose length differs counts as one key."""
    return [dotted(path) for path in _differences(a, b, ROOT, ())]


def format_value(value: Any, key: Key) -> str:
    """One value, a list of single values, or an empty dict, as YAML."""
    if value is None:
        return "null"
    key = key.holding(value)
    if key.kind is tuple:
        return f"[{', '.join(format_value(entry, key.item) for entry in value)}]"
    if key.kind is dict:
        return "{}"
    if key.is_free:
        return format_text(value) if isinstance(value, str) else format_option(value)
    if key.kind is bool:
        return "true" if value else "false"
    if key.kind is str:
        return format_text(str(Path(value).absolute()) if key.path else value)
    return format_complex(value) if key.kind is complex else format_number(value, key.unit)


def _entries(value: Any, key: Key) -> dict[Any, tuple[Any, Key]]:
    key = key.holding(value)
    if value is None or key.is_scalar or key.is_free:
        return {}
    if key.is_section:
        return {name: (getattr(value, name), inner) for name, inner in keys_of(key.kind).items()}
    pairs = enumerate(value) if key.kind is tuple else value.items()
    return {name: (entry, key.item) for name, entry in pairs}


def _lines(value: Any, key: Key, may_omit: Callable[[Key], bool]) -> Iterator[str]:
    key = key.holding(value)
    for name, (entry, inner) in _entries(value, key).items():
        if may_omit(inner) and entry == inner.default:
            continue
        label = "-" if key.kind is tuple else f"{format_text(str(name))}:"
        lines = list(_lines(entry, inner, may_omit))
        if not lines:
            yield f"{label} {format_value(entry, inner)}"
        else:
            yield f"- {lines.pop(0)}" if key.kind is tuple else label
            yield from (f"  {line}" for line in lines)


def format_text(text: str) -> str:
    """Text as a YAML scalar, in quotes if a reader could take it for anything else."""
    if _PLAIN.fullmatch(text) and text.lower() not in _NOT_PLAIN:
        return text
    escaped = text.translate(BYTES_AS_TEXT).replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def _differences(a: Any, b: Any, key: Key, path: KeyPath) -> Iterator[KeyPath]:
    if a == b:
        return
    if key.is_scalar or key.is_free or None in (a, b) or (key.kind is tuple and len(a) != len(b)):
        yield path
        return
    old, new = _entries(a, key), _entries(b, key)
    for name, (_, inner) in (old | new).items():
        first, second = (side[name][0] if name in side else None for side in (old, new))
        if inner.is_free and (name in old) != (name in new):
            yield (*path, name)
            continue
        yield from _differences(first, second, inner, (*path, name))
