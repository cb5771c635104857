"""A bare [time, nodes] array of channels, from .npy, .npz, .mat or a text table."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.traces import octave
from hil.traces.columns import by_name, chosen, example, in_pairs, numbered
from hil.traces.stored import EXPORTED, read_npy, read_npz
from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment.schema import Channels
from testbed.inputs.columns import Columns
from testbed.inputs.headers import Signal
from testbed.inputs.index import LEAST_ROWS, is_named_as_index
from testbed.inputs.table import Table, read_table
from testbed.inputs.taken import Taken
from testbed.inputs.text import require_file, shown, unreadable

_MARKS = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"MATLAB 5.0 M": ".mat"}
_MARKS |= {b"MATLAB 7.3 M": ".mat"}
_OCTAVE = "octave"
_CURE = "; mend the file, or choose other columns with --channel-columns"


def read_array(channels: Channels, names: list[str]) -> Complex:
    """[time, nodes], complex128 and finite: the file's values times `channels.scale`."""
    return take_array(channels, names).values


def take_array(channels: Channels, names: list[str]) -> Taken:
    """What `read_array` gives, and the words that say what was taken."""
    if channels.trace is None:
        raise InputError("no trace is named; give --channels TRACE")
    path = Path(channels.trace)
    kind, warnings = _kind(path, channels.variable), []
    if kind == _OCTAVE:
        values, columns = _from_array(octave.read_octave(path, channels.variable), channels, names)
    elif kind == ".mat":
        from hil.traces.matlab import read_mat

        values, columns = _from_array(read_mat(path, channels.variable), channels, names)
    elif kind == ".npz":
        values, columns = _from_array(read_npz(path, channels.variable), channels, names)
    elif kind == ".npy":
        _refuse_variable(channels)
        values, columns = _from_array(read_npy(path), channels, names)
    else:
        table = read_table(path)
        (values, columns), warnings = _from_table(table, channels, names), table.warnings()
    with np.errstate(over="ignore"):
        values.view(np.float64)[:] *= channels.scale
    if not np.isfinite(values).all():
        raise InputError(f"{path}: --channel-scale {channels.scale:g} makes values infinite")
    along, across = ("columns", "row") if channels.transpose else ("rows", "column")
    summary = f"{path}: took channels from {across}{'s' * (len(names) > 1)} {columns}"
    return Taken(values, f"{summary}, {len(values)} {along}", tuple(warnings))


def _kind(path: Path, variable: str | None) -> str:
    """The format's usual suffix, by the file's first bytes where they tell."""
    require_file(path)
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError as error:
        raise unreadable(path, error) from None
    kind = next((k for mark, k in _MARKS.items() if start.startswith(mark)), path.suffix.lower())
    if start.startswith(b"Octave-1-") or (kind == ".mat" and start.startswith(b"\x1f\x8b")):
        raise InputError(f"{path}: is in a binary format of Octave's own; save it with `save -v7`")
    # Under another suffix, one real matrix is a table like any other.
    if octave.MARK.search(start) and (kind == ".mat" or variable or b"complex" in start):
        return _OCTAVE
    is_ascii = kind == ".mat" and re.fullmatch(rb"[-+.,0-9eENaInf\s]+", start)  # save -ascii
    return ".txt" if is_ascii else kind


def _refuse_variable(channels: Channels) -> None:
    if channels.variable is not None:
        raise InputError(f"{channels.trace}: holds one array; leave --channel-variable out")


def _from_array(array: NDArray[Any], channels: Channels, names: list[str]) -> tuple[Complex, str]:
    """The values, and their columns in words."""
    place, stored = str(channels.trace), list(array.shape)
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim > 2 or array.size == 0:
        raise InputError(f"{place}: the array is {stored}; save a [time, nodes] slice with values")
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    elif channels.transpose:
        array = array.T
    is_real = not np.iscomplexobj(array)
    signals = numbered(array.shape[1])
    if channels.columns is not None:
        signals = chosen(channels.columns, signals, len(names), is_real, place)
    elif len(signals) != len(names):
        raise _wrong_shape(len(array), len(signals), len(names), is_real, channels)

    with np.errstate(all="ignore"):
        values = np.array(array[:, [s.columns[0] for s in signals]], np.complex128, order="C")
        if len(signals[0].columns) == 2:
            values.imag = array[:, [s.columns[1] for s in signals]]
    if count := np.count_nonzero(bad := ~np.isfinite(values)):
        row, node = divmod(int(bad.argmax()), len(names))
        raise InputError(
            f"{place}: row {row}, column {signals[node].columns[0]} (from 0) is NaN or infinite, "
            f"the first of {count}{_CURE}"
        )
    return values, _in_words(signals, None)


def _in_words(signals: list[Signal], header: list[str] | None) -> str:
    parts = ([shown(header[c]) if header else str(c) for c in s.columns] for s in signals[:12])
    words = ", ".join(" + j ".join(part) for part in parts) + ", ..." * (len(signals) > 12)
    return words if header else f"{words} (from 0)"


def _from_table(table: Table, channels: Channels, names: list[str]) -> tuple[Complex, str]:
    if channels.transpose:
        _refuse_variable(channels)
        columns = [c for signal in table.signals() for c in signal.columns]
        return _from_array(table.numbers(columns or range(table.width)), channels, names)
    signals = (_named_signals if table.header else _unnamed_signals)(table, channels, names)
    values = table.read(signals, _CURE).astype(np.complex128, copy=False)
    return values, _in_words(signals, table.header)


def _named_signals(table: Table, channels: Channels, names: list[str]) -> list[Signal]:
    signals = _of_variable(table.signals(keep=names), channels)
    is_real = not table.is_complex() and all(len(signal.columns) == 1 for signal in signals)
    if channels.columns is not None:
        return chosen(channels.columns, signals, len(names), is_real, table.name)
    if found := by_name(_without_index(table, signals, names), names, table.name):
        return found
    count = len(_without_index(table, signals, names))
    raise _wrong_shape(len(table), count, len(names), is_real, channels)


def _without_index(table: Table, signals: list[Signal], names: list[str]) -> list[Signal]:
    """A column that rises evenly is a channel only if the nodes need it and its name allows."""
    indexes = Columns(table).indexes
    return [
        signal
        for signal in signals
        if signal.columns[0] not in indexes
        or signal.name in names
        or (len(signals) == len(names) and not is_named_as_index(signal.name))
    ]


def _of_variable(signals: list[Signal], channels: Channels) -> list[Signal]:
    """An export's columns are VARIABLE_NODE: keep one variable's, under the nodes' names."""
    prefix = f"{channels.variable or EXPORTED}_".lower()
    found = [
        Signal(signal.name[len(prefix) :], signal.columns)
        for signal in signals
        if signal.name.lower().startswith(prefix)
    ]
    if channels.variable is not None and not found:
        raise InputError(
            f"{channels.trace}: no column's name starts with {shown(prefix)}; "
            "correct --channel-variable or leave it out"
        )
    return found or signals


def _unnamed_signals(table: Table, channels: Channels, names: list[str]) -> list[Signal]:
    _refuse_variable(channels)
    signals, nodes, is_real = numbered(table.width), len(names), not table.is_complex()
    if channels.columns is not None:
        picked = chosen(channels.columns, signals, nodes, is_real, table.name)
        could_be_pairs = is_real and table.width % 2 == 0 and table.width >= 2 * nodes
        if could_be_pairs and len(picked[0].columns) == 1:
            raise InputError(
                f"{table.name}: with no header, a column could be a real channel or half of a "
                "complex one; give --channel-columns each node's real and imaginary column, "
                f"such as {example(2 * nodes)}, or add a header"
            )
        return picked
    if len(table) >= LEAST_ROWS and Columns(table).indexes:  # as in MATLAB's [t, H]
        if table.width - 1 == nodes:
            return signals[1:]
        if table.width - 1 == 2 * nodes and is_real:
            return in_pairs(signals[1:])
        if table.numbers([0])[0, 0] in (0, 1):  # else it may be a channel that grows
            raise _wrong_shape(len(table), table.width - 1, nodes, is_real, channels)
    if table.width == nodes:
        return signals
    if table.width == 2 * nodes and is_real:
        return in_pairs(signals)
    raise _wrong_shape(len(table), table.width, nodes, is_real, channels)


def _wrong_shape(
    rows: int, width: int, nodes: int, is_real: bool, channels: Channels
) -> InputError:
    cures = []
    if rows == nodes or (is_real and rows == 2 * nodes):
        verb = "leave out" if channels.transpose else "add"
        cures.append(f"if each row is a node, {verb} --channel-transpose")
    if width > nodes:
        cures.append(f"choose one column a node, as in --channel-columns {example(nodes)}")
    if width >= 2 * nodes and is_real:
        cures.append(f"for real and imaginary parts choose two a node, as in {example(2 * nodes)}")
    if width < nodes:
        cures.append("use fewer nodes, or repeat columns with --channel-columns")
    return InputError(
        f"{channels.trace}: has {rows} rows of {width} channels, for {nodes} nodes; "
        + "; ".join(cures)
    )
