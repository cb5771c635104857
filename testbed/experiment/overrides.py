"""`--set KEY=VALUE`: edits to the tree of text, made before anything is validated."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from msgspec import NODEFAULT

from testbed.experiment.build import children, refusal
from testbed.experiment.keys import ROOT, Key, KeyPath, keys_of, not_among, unknown_key
from testbed.experiment.scalars import format_option
from testbed.experiment.schema import Section
from testbed.experiment.tree import Item, Origin, parse
from testbed.experiment.writer import format_text
from testbed.inputs.text import shown

# Each part of a dotted key (a `step`) is a word, a [position] or an ["any name"]. The brackets are
# kept, because they tell a position from a name.
_BRACKETS = r"""\[(?:[0-9]{1,9}|\*|"[^"]*"|'[^']*')\]"""
_WORD = r"[^.=\[\]]++"
_OVERRIDE = re.compile(rf"({_WORD}(?:\.{_WORD}|\.?{_BRACKETS})*+)\s*=(.*)", re.DOTALL)
_STEP = re.compile(f"{_BRACKETS}|{_WORD}")


class Varied(str):
    """A KEY=VALUE override that came from a sweep's `--vary`.

    It has a type of its own, so that error messages name that flag and not `--set`.
    """


def apply(root: Item, override: str) -> Item:
    """Give a copy of the YAML tree with one KEY=VALUE override applied. `root` is not changed,
    since YAML anchors may share its parts."""
    label = override if override.isprintable() and len(override) <= 200 else shown(override)
    option = "--vary" if isinstance(override, Varied) else "--set"
    origin = Origin(f"{option} {label}", has_lines=False, is_override=True)
    match = _OVERRIDE.fullmatch(override.strip())
    if not match or not match[2].strip():
        raise Item("", origin).error(
            "write KEY=VALUE, such as policy.total_power=30; the value null clears a key"
        )
    steps = [step.strip() for step in _STEP.findall(match[1].strip())]
    if steps[0] == "nodes" and is_written(root, "random_nodes"):
        if steps[1:]:
            raise Item("", origin).error(
                "the nodes are drawn by random_nodes; set its count, noise_variance, distance, "
                "power_limit or radios, or list the nodes in its place"
            )
        if not Item(match[2].strip(), origin).is_null:
            root = _set(root, ROOT, (), ["random_nodes"], Item("null", origin))
    return _set(root, ROOT, (), steps, Item(match[2].strip(), origin))


def is_written(root: Item, name: str) -> bool:
    """Whether the YAML tree has a top-level section `name` that is not empty."""
    item = root.value.get(name) if isinstance(root.value, dict) else None
    return item is not None and not item.is_null and item.value != []


def _set(item: Item, key: Key, path: KeyPath, steps: list[str], new: Item) -> Item:
    """Give a copy of the YAML `item`, which is the value of `key`, with `new` put at the place
    inside it that the key parts `steps` lead to.
    """
    if not steps:
        # An override's single unquoted value is not parsed as YAML, so that #, * and `: ` in it
        # need no quotes beyond the shell's.
        is_bare = key.is_scalar and new.value[0] not in "\"'["
        is_bare |= key.is_free and new.value[0] not in "\"'[{"
        return new if is_bare else parse(new.value, new.origin)
    step, *rest = steps
    key = key.holding({} if item.is_null else item.value)
    if key.is_scalar or key.is_free:
        raise refusal(new, path, f"is one value, and has no key {shown(step)}")
    entries = children(item, key, path)
    absent = Item("", new.origin)
    clears = not rest and new.is_null
    if key.kind is tuple:
        for index in reversed(_positions(entries, step, new, path)):
            entries[index] = _set(entries[index], key.item, (*path, index), rest, new)
            if clears:
                del entries[index]
        return item._replace(value=entries)
    if key.is_section and step not in keys_of(key.kind):
        raise refusal(new, path, unknown_key(step, key.kind))
    if key.kind is dict and step[:2] in ('["', "['"):
        step = step[2:-2]
    inner = key.item or keys_of(key.kind)[step]
    if clears and (key.kind is dict or inner.default is not NODEFAULT):
        entries.pop(step, None)
    else:
        entries[step] = _set(entries.get(step, absent), inner, (*path, step), rest, new)
    return item._replace(value=entries)


def _positions(entries: list[Item], step: str, new: Item, path: KeyPath) -> list[int]:
    """Give the indices of the list's `entries` that one part of a dotted key selects.

    That part, `step`, is a position, an entry's name, or * for all.
    """
    if not entries:
        raise refusal(new, path, "the list is empty; set it whole, as in KEY=[{...}]")
    if step in ("*", "[*]"):
        return list(range(len(entries)))
    names = [_name(entry) for entry in entries]
    is_quoted = step[:2] in ('["', "['")
    name = step[2:-2] if is_quoted else step
    picked = {names.index(name)} if name in names else set()
    number = re.fullmatch(r"\[([0-9]+)\]|(0|[1-9][0-9]{0,8})", step)
    if number and int(number[1] or number[2]) < len(entries):
        picked.add(int(number[1] or number[2]))
    if len(picked) == 1:
        return list(picked)
    if picked:
        problem = f'{step} is both a name and a position; write ["{step}"] or [{step}]'
    elif number or not any(names):
        problem = f"has no entry {shown(step)}; positions run from 0 to {len(entries) - 1}"
    else:
        problem = not_among(name, filter(None, names), "a position from 0, *, or one of")
    raise refusal(new, path, problem)


def _name(entry: Item) -> Any:
    name = entry.value.get("name") if isinstance(entry.value, dict) else None
    return name.value if name and isinstance(name.value, str) else None


def as_overrides(changes: Mapping[str, Any] | Sequence[str]) -> list[str]:
    """Changes as KEY=VALUE strings: {"policy.total_power": 30} gives ["policy.total_power=30"]."""
    if isinstance(changes, Mapping):
        return [f"{key}={as_text(value)}" for key, value in changes.items()]
    return [changes] if isinstance(changes, str) else list(changes)


def as_text(value: Any) -> str:
    """Format a Python value as the VALUE of `--set KEY=VALUE`.

    A string is left as it is, so it may carry a unit.
    """
    return value if isinstance(value, str) and value else _as_yaml(value)


def _as_yaml(value: Any) -> str:
    # NumPy's arrays and scalars become Python's own lists and numbers.
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Section):
        value = {name: getattr(value, name) for name in keys_of(type(value))}
    if isinstance(value, str | PurePath):
        return format_text(str(value))
    if isinstance(value, Mapping):
        pairs = (f"{format_text(str(name))}: {_as_yaml(x)}" for name, x in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_as_yaml, value))}]"
    return format_option(value)
