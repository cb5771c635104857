"""Converts the tree of text into the schema's typed sections, key by key."""

from typing import Any

from msgspec import NODEFAULT

from testbed.errors import InputError
from testbed.experiment.keys import Key, KeyPath, dotted, keys_of, unknown_key
from testbed.experiment.scalars import parse_option, parse_scalar
from testbed.experiment.tree import Item
from testbed.inputs.text import shown


def build(item: Item, key: Key, path: KeyPath = ()) -> Any:
    """Convert a YAML `item` to the typed value of the experiment's `key`.

    `path` is the key's place in the file, for messages.
    """
    if key.optional and item.is_null:
        return None
    if key.is_free:
        return _option(item, path)
    if key.is_scalar:
        return _scalar(item, key, path)
    if key.kind is tuple:
        entries = enumerate(children(item, key, path))
        return tuple(build(entry, key.item, (*path, index)) for index, entry in entries)
    given = children(item, key, path)
    if key.kind is dict:
        return {name: build(entry, key.item, (*path, name)) for name, entry in given.items()}

    keys = keys_of(key.kind)
    values = {}
    for name, entry in given.items():
        if name not in keys:
            raise refusal(entry, path, unknown_key(name, key.kind))
        values[name] = build(entry, keys[name], (*path, name))
    for name in keys:
        if name not in values and keys[name].default is NODEFAULT:
            raise refusal(item, path, f"the key `{name}` is missing")
    return key.kind(**values)


def children(item: Item, key: Key, path: KeyPath) -> Any:
    """Give a copy of the list or dict that a YAML `item` holds, or an empty one if the item is
    null.

    Raises InputError if `key` needs another kind of value.
    """
    wanted = list if key.kind is tuple else dict
    if item.is_null:
        return wanted()
    if isinstance(item.value, wanted):
        return item.value.copy()
    if wanted is list and key.item.kind is float and isinstance(item.value, str):
        return [item, item]  # A single number stands for the range [number, number].
    if key.name == "missing" and isinstance(item.value, str):
        return [item]
    if wanted is list:
        form = "a list: [one, two], or lines that start with `- `"
    elif key.is_section:
        form = f"`key: value` pairs ({', '.join(keys_of(key.kind))})"
    elif key.item.is_free:
        form = "`name: value` pairs"
    else:
        form = "`name: {key: value}` pairs"
    raise refusal(item, path, f"expected {form}, not {_found(item)}")


def refusal(item: Item, path: KeyPath, problem: str) -> InputError:
    """Make the InputError for a bad value.

    It names the item's file and line, the key at `path`, and the `problem`.
    """
    name = dotted(path)
    if len(name) > 100 or not name.isprintable():
        name = shown(name)
    return item.error(f"{name}: {problem}" if path else problem)


def _scalar(item: Item, key: Key, path: KeyPath) -> object:
    text = item.value
    # The key `columns` may be a list such as [0, 2, 5], which means the same as the text "0,2,5".
    if key.name == "columns" and isinstance(text, list):
        text = ",".join(str(_scalar(entry, key._replace(name=""), path)) for entry in text)
    if not isinstance(text, str):
        raise refusal(item, path, f"expected one value, not {_found(item)}")
    if not text and not item.quoted:
        raise refusal(item, path, "has no value")
    try:
        return parse_scalar(text, key, item.origin.folder)
    except InputError as error:
        raise refusal(item, path, str(error)) from None


def _option(item: Item, path: KeyPath) -> Any:
    if isinstance(item.value, list):
        return [_option(entry, (*path, index)) for index, entry in enumerate(item.value)]
    if isinstance(item.value, dict):
        return {name: _option(entry, (*path, name)) for name, entry in item.value.items()}
    try:
        return item.value if item.quoted else parse_option(item.value)
    except InputError as error:
        raise refusal(item, path, str(error)) from None


def _found(item: Item) -> str:
    if isinstance(item.value, str):
        return shown(item.value)
    return "a list" if isinstance(item.value, list) else "a section"
