"""Reads numeric arrays from the text format that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.channels.traces.stored import choose
from testbed.errors import InputError
from testbed.inputs.table import MOST_BYTES
from testbed.inputs.text import read_text, shown

OCTAVE_MARK = re.compile(rb"^[#%] name: .*\s+[#%] type: ", re.MULTILINE)
_NAME = re.compile(r"^[#%] name: *", re.MULTILINE)
_KEY = re.compile(r"^[#%] (\w+): *(.*)$", re.MULTILINE)
_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")
_MOST_DEPTH = 16
_REMEDY = "save it with `save -v7`"


def read_octave(path: Path, variable: str | None) -> NDArray[Any]:
    """Read the array named `variable` from an Octave text file.

    With None, read the array that is most likely to hold the channels.
    """
    blocks = iter(_NAME.split(read_text(path, MOST_BYTES))[1:])
    try:
        arrays = dict(pair for block in blocks for pair in _variables(block, blocks, "", 0))
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"{path}: not a readable Octave text file: {shown(str(error))}; {_REMEDY}"
        ) from None
    shapes = {name: None if array is None else array.shape for name, array in arrays.items()}
    return np.asarray(arrays[choose(shapes, variable, path)])


def _variables(
    block: str, rest: Iterator[str], prefix: str, depth: int
) -> Iterator[tuple[str, NDArray[Any] | None]]:
    """Yield (name, array) for the variable in `block`, and then for its fields, whose blocks are
    taken from `rest`. A variable that is not numeric has None for its array."""
    name, _, body = block.partition("\n")
    name, keys = prefix + name.strip(), {key: value.strip() for key, value in _KEY.findall(body)}
    kind = keys["type"].removeprefix("global ")
    if _NUMERIC.fullmatch(kind):
        yield name, _array(name, keys, _KEY.sub("", body))
        return
    yield name, None
    if depth > _MOST_DEPTH:
        raise ValueError("structs are nested too deeply")
    if kind == "cell":
        count = math.prod(_shape(keys, _KEY.sub("", body).split()))
    else:
        count = int(keys["length"]) if kind in ("scalar struct", "struct", "class") else 0
    for _ in range(count):
        inner = list(_variables(next(rest, ""), rest, f"{name}.", depth + 1))
        yield from inner if kind == "scalar struct" else ()


def _shape(keys: dict[str, str], words: list[str]) -> list[int]:
    if "ndims" in keys:
        return [int(word) for word in words[: int(keys["ndims"])]]
    return [int(keys.get("rows", 1)), int(keys.get("columns", 1))]


def _array(name: str, keys: dict[str, str], text: str) -> NDArray[Any]:
    words = re.sub(r"\bNA\b", "NaN", re.sub("[(),]", " ", text)).split()
    shape = _shape(keys, words)
    values = np.array(words[int(keys.get("ndims", 0)) :], float)
    if len(values) != math.prod(shape) * (2 if "complex" in keys["type"] else 1):
        raise ValueError(f"{name} does not have the values of a {shape} array")
    if "complex" in keys["type"]:
        values = values.view(complex)
    return values.reshape(shape, order="F" if "ndims" in keys else "C")
