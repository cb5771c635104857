"""`--set KEY=VALUE`: edits to the tree of text, made before anything is validated."""

import re
from typing import Any

from msgspec import NODEFAULT

from testbed.experiment.build import children, refusal
from testbed.experiment.keys import ROOT, Key, Trail, keys_of, not_among, unknown_key
from testbed.experiment.tree import Item, Origin, parse
from testbed.inputs.text import shown

# A step is a word, [position] or ["any name"]. The brackets are kept: they settle which is meant.
_BRACKETS = r"""\[(?:[0-9]{1,9}|\*|"[^"]*"|'[^']*')\]"""
_WORD = r"[^.=\[\]]++"
_OVERRIDE = re.compile(rf"({_WORD}(?:\.{_WORD}|\.?{_BRACKETS})*+)\s*=(.*)", re.DOTALL)
_STEP = re.compile(f"{_BRACKETS}|{_WORD}")


def apply(root: Item, override: str) -> Item:
    """A new tree with the override in it. Parts that anchors share are never changed in place."""
    label = override if override.isprintable() and len(override) <= 200 else shown(override)
    origin = Origin(f"--set {label}", has_lines=False, is_override=True)
    match = _OVERRIDE.fullmatch(override.strip())
    if not match or not match[2].strip():
        raise Item("", origin).error(
            "write KEY=VALUE, such as policy.total_power=30; the value null clears a key"
        )
    steps = [step.strip() for step in _STEP.findall(match[1].strip())]
    return _set(root, ROOT, (), steps, Item(match[2].strip(), origin))


def _set(item: Item, key: Key, trail: Trail, steps: list[str], new: Item) -> Item:
    if not steps:
        # A bare scalar skips YAML, so that #, * and `: ` need no second layer of quotes.
        is_bare = key.is_scalar and new.value[0] not in "\"'["
        return new if is_bare else parse(new.value, new.origin)
    step, *rest = steps
    if key.is_scalar:
        raise refusal(new, trail, f"is one value, and has no key {shown(step)}")
    entries = children(item, key, trail)
    absent = Item("", new.origin)
    clears = not rest and new.is_null
    if key.kind is tuple:
        for index in reversed(_positions(entries, step, new, trail)):
            entries[index] = _set(entries[index], key.item, (*trail, index), rest, new)
            if clears:
                del entries[index]
        return item._replace(value=entries)
    if key.is_section and step not in keys_of(key.kind):
        raise refusal(new, trail, unknown_key(step, key.kind))
    inner = key.item or keys_of(key.kind)[step]
    if clears and (key.kind is dict or inner.default is not NODEFAULT):
        entries.pop(step, None)
    else:
        entries[step] = _set(entries.get(step, absent), inner, (*trail, step), rest, new)
    return item._replace(value=entries)


def _positions(entries: list[Item], step: str, new: Item, trail: Trail) -> list[int]:
    """The entries of a list that a position, a name or * picks."""
    if not entries:
        raise refusal(new, trail, "the list is empty; set it whole, as in KEY=[{...}]")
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
    raise refusal(new, trail, problem)


def _name(entry: Item) -> Any:
    name = entry.value.get("name") if isinstance(entry.value, dict) else None
    return name.value if name and isinstance(name.value, str) else None
