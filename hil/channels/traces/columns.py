"""Which columns of a trace belong to which node."""

import re

from testbed.errors import InputError
from testbed.experiment.keys import not_among
from testbed.inputs.choices import split_names
from testbed.inputs.headers import Signal
from testbed.inputs.text import shown

_INCLUSIVE = re.compile(r"([0-9]{1,9})(?: *(?:-|\.\.) *([0-9]{1,9}))?")
_SLICE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})(?::([1-9][0-9]{0,8}))?")


def numbered(width: int) -> list[Signal]:
    """Give a nameless Signal for each of the `width` columns of a table that has no header."""
    return [Signal("", (column,)) for column in range(width)]


def in_pairs(signals: list[Signal]) -> list[Signal]:
    """Join columns that alternate between real and imaginary parts into complex signals."""
    pairs = zip(signals[::2], signals[1::2], strict=True)
    return [Signal(real.name, real.columns + imag.columns) for real, imag in pairs]


def chosen(text: str, signals: list[Signal], nodes: int, is_real: bool, place: str) -> list[Signal]:
    """The signals that the text of --channel-columns picks, one for each node. If the columns are
    real, two for each node may be picked, as its real and imaginary parts."""
    picked: list[Signal] = []
    listing = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    for word in split_names(listing.replace(";", ","), [signal.name for signal in signals]):
        picked += _pick(word.strip(), signals, f"{place}: --channel-columns")
        if len(picked) > max(len(signals), 2 * nodes):
            break
    if len(picked) == nodes:
        return picked
    if len(picked) == 2 * nodes and is_real and all(len(s.columns) == 1 for s in picked):
        return in_pairs(picked)
    raise InputError(
        f"{place}: --channel-columns {shown(text)} picks {len(picked)} columns for {nodes} nodes; "
        "give one for each node"
        + (f", such as {example(nodes)}" if len(signals) >= nodes else f". It has {len(signals)}")
    )


def by_name(signals: list[Signal], names: list[str], place: str) -> list[Signal] | None:
    """Give each node's column: by name if every node has one, or else in order if there are as many
    columns as nodes. Otherwise None."""
    named = [_named(name, signals, place) for name in names]
    found = [signal for signal in named if signal]
    if len(set(found)) == len(names):
        return found
    if len(signals) != len(names):
        return None
    for name, signal, in_order in zip(names, named, signals, strict=True):
        if signal not in (None, in_order):
            raise InputError(
                f"{place}: a column is named after node {shown(name)} but stands in another's "
                "place, and not every node has one; give the order with --channel-columns"
            )
    return signals


def example(count: int, first: int = 0) -> str:
    """A value of --channel-columns that picks `count` columns from `first` on, such as 0-3."""
    return f"{first}-{first + count - 1}" if count > 1 else str(first)


def _named(name: str, signals: list[Signal], place: str) -> Signal | None:
    found = [signal for signal in signals if signal.name == name]
    found = found or [signal for signal in signals if signal.name.casefold() == name.casefold()]
    if name and len(found) > 1:
        raise InputError(
            f"{place}: {len(found)} columns are named {shown(name)}; "
            "choose by number with --channel-columns"
        )
    return found[0] if name and found else None


def _pick(word: str, signals: list[Signal], place: str) -> list[Signal]:
    if signal := _named(word, signals, place):
        return [signal]
    if match := _INCLUSIVE.fullmatch(word):
        numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
    elif match := _SLICE.fullmatch(word):
        numbers = range(int(match[1]), int(match[2]), int(match[3] or 1))
    elif names := [signal.name for signal in signals if signal.name.isprintable() and signal.name]:
        raise InputError(f"{place} {not_among(word, names, 'a number, a range or one of')}")
    else:
        raise InputError(f"{place} {shown(word)} is not a number from 0 or a range such as 0-3")
    if not numbers or numbers[-1] >= len(signals):
        raise InputError(
            f"{place} {word} is not within its columns, {example(len(signals))}: it has "
            f"{len(signals)} channels"
        )
    return [signals[k] for k in numbers]
