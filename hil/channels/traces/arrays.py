"""Reads a trace that is a plain array of channels, from NumPy, MATLAB, HDF5, NetCDF or a table.

The array is [time, nodes], or [time, antennas, nodes] for a fusion center with several antennas.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.channels.traces.columns import by_name, chosen, example, in_pairs, numbered
from hil.channels.traces.matlab import format_of, read_mat
from hil.channels.traces.octave import OCTAVE_MARK, read_octave
from hil.channels.traces.stored import EXPORTED, read_npy, read_npz
from testbed.arrays import Complex
from testbed.errors import InputError, explained
from testbed.experiment.schema import Channels
from testbed.inputs.choices import Taken
from testbed.inputs.columns import Columns
from testbed.inputs.grids import is_workbook
from testbed.inputs.headers import Signal, is_frequency
from testbed.inputs.index import LEAST_ROWS, is_named_as_index, keeps_order
from testbed.inputs.table import Table, read_table
from testbed.inputs.text import abridged, require_file, shown

_MARKS = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz"}
_READERS = {"octave": read_octave, ".mat": read_mat, ".npz": read_npz}
_EXPORTED_ANTENNAS = "antenna_channels"
_REMEDY = "; mend the file, or choose other columns with --channel-columns"


def take_array(channels: Channels, names: list[str], antennas: int = 1) -> Taken:
    """Read a trace's channels as finite complex128 values, times `channels.scale`."""
    if channels.trace is None:
        raise InputError("no trace is named; give --channels TRACE")
    path = Path(channels.trace)
    kind, warnings = _kind(path, channels.variable), []
    if antennas > 1:
        values, columns = _of_antennas(
            _read(path, kind, channels, antennas), channels, names, antennas
        )
    elif kind in (*_READERS, ".npy"):
        values, columns = _from_array(_read(path, kind, channels, antennas), channels, names)
    else:
        table = read_table(path)
        warnings = table.warnings()
        values, columns = _from_table(table, channels, names, warnings)
    with np.errstate(over="ignore"):
        values.view(np.float64)[:] *= channels.scale
    if not np.isfinite(values).all():
        raise InputError(f"{path}: --channel-scale {channels.scale:g} makes values infinite")
    along, across = ("columns", "row") if channels.transpose else ("rows", "column")
    summary = f"{path}: took channels from {across}{'s' if len(names) > 1 else ''} {columns}"
    if antennas > 1:
        summary += f" at {antennas} antennas"
    return Taken(values, f"{summary}, {len(values)} {along}", tuple(warnings))


def _read(path: Path, kind: str, channels: Channels, antennas: int) -> NDArray[Any]:
    """Read the array from a file of the format `kind`, in the shape in which it is stored."""
    if kind == ".npy":
        _refuse_variable(channels)
        return read_npy(path)
    if kind not in _READERS:
        raise InputError(
            f"{path}: a table holds one antenna's channels, and fc.antennas is {antennas}; save a "
            "[time, antennas, nodes] array in a .npy, .npz or .mat file"
        )
    if antennas > 1 and channels.variable is None:
        # The array `antenna_channels` is tried first, although only a file from `testbed export`
        # has it.
        with suppress(InputError):
            return _READERS[kind](path, _EXPORTED_ANTENNAS)
    return _READERS[kind](path, channels.variable)


def _of_antennas(
    array: NDArray[Any], channels: Channels, names: list[str], antennas: int
) -> tuple[Complex, str]:
    """Pick the nodes' channels at the first `antennas` antennas from a stored array.

    Give them as [time, antennas, nodes], with a text that names the columns used.
    """
    place, stored = str(channels.trace), list(array.shape)
    if array.ndim > 3:
        array = array.squeeze()
    # One node's array may lack its last axis, because MATLAB drops a last axis of length 1.
    if array.ndim == 2 and len(names) == 1:
        array = array[None] if channels.transpose else array[..., None]
    if array.ndim != 3 or array.size == 0:
        raise InputError(
            f"{place}: the array is {stored}, and fc.antennas is {antennas}; save it as "
            "[time, antennas, nodes]"
        )
    if array.shape[1] < antennas:
        raise InputError(
            f"{place}: the array is {stored}, which as [time, antennas, nodes] has too few "
            f"antennas for fc.antennas {antennas}; give --set fc.antennas={array.shape[1]}"
        )
    if not np.isfinite(array[:, :antennas]).all() and channels.columns is None:
        index = np.argwhere(~np.isfinite(array[:, :antennas]))[0].tolist()
        raise InputError(f"{place}: the value at {index} (from 0) is NaN or infinite{_REMEDY}")
    each = [_from_array(array[:, antenna], channels, names) for antenna in range(antennas)]
    return np.stack([values for values, _ in each], axis=1), each[0][1]


def _kind(path: Path, variable: str | None) -> str:
    """Detect a trace file's format, by its first bytes where possible.

    Give ".npy", ".npz", ".mat" (also for HDF5 and NetCDF), "octave", or ".txt" for any table.
    """
    require_file(path)
    with explained(InputError, f"{path}: cannot be read"), path.open("rb") as file:
        start = file.read(512)
        if format_of(path):
            return ".mat"
    # The oldest .mat files have no signature, so they are known by their suffix. Any other file
    # without a signature can only be a table.
    unmarked = ".mat" if path.suffix.lower() == ".mat" else ".txt"
    kind = next((k for mark, k in _MARKS.items() if start.startswith(mark)), unmarked)
    if start.startswith(b"Octave-1-") or (kind == ".mat" and start.startswith(b"\x1f\x8b")):
        raise InputError(f"{path}: is in a binary format of Octave's own; save it with `save -v7`")
    # An Octave text file that holds one real matrix, and is not named .mat, is read as an ordinary
    # table.
    if OCTAVE_MARK.search(start) and (kind == ".mat" or variable or b"complex" in start):
        return "octave"
    # A .mat file of plain text is read as a table, since MATLAB's `save -ascii` writes such files.
    is_text = kind == ".mat" and re.fullmatch(rb"[ -~\s]+", start)
    return ".txt" if is_text or is_workbook(path) else kind


def _refuse_variable(channels: Channels) -> None:
    if channels.variable is not None:
        raise InputError(f"{channels.trace}: holds one array; leave --channel-variable out")


def _from_array(array: NDArray[Any], channels: Channels, names: list[str]) -> tuple[Complex, str]:
    """Pick the nodes' channels from a stored array. Returns them as [time, nodes], with the numbers
    of their columns in words."""
    place, stored = str(channels.trace), list(array.shape)
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim > 2 or array.size == 0:
        remedy = "save a [time, nodes] slice with values"
        if array.ndim == 3 and array.size:
            remedy += (
                f", or if it is [time, antennas, nodes] give --set fc.antennas={array.shape[1]}"
            )
        raise InputError(f"{place}: the array is {stored}; {remedy}")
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
            f"or is marked as unwritten, missing or out of range, the first of {count}{_REMEDY}"
        )
    return values, _in_words(signals, None)


def _in_words(signals: list[Signal], header: list[str] | None) -> str:
    parts = ([shown(header[c]) if header else str(c) for c in s.columns] for s in signals)
    words = abridged([" + j ".join(part) for part in parts])
    return words if header else f"{words} (from 0)"


def _from_table(
    table: Table, channels: Channels, names: list[str], warnings: list[str]
) -> tuple[Complex, str]:
    if (row := table.row_with_list()) is not None:
        listing = f"{table.place(row)}: a cell holds a list of numbers, which is not read"
        is_named = channels.columns and not re.fullmatch("[-0-9:,;. ]+", channels.columns)
        if not is_named:
            raise InputError(
                f"{listing}; give each number a column of its own, or save the channels as a "
                "[time, nodes] array in a .npy file"
            )
        warnings.append(listing)
    if channels.transpose:
        _refuse_variable(channels)
        columns = [c for signal in table.signals() for c in signal.columns]
        return _from_array(table.numbers(columns or range(table.width)), channels, names)
    if table.header:
        signals = _named_signals(table, channels, names, warnings)
    else:
        signals = _unnamed_signals(table, channels, names)
    values = table.read(signals, _REMEDY).astype(np.complex128, copy=False)
    return values, _in_words(signals, table.header)


def _named_signals(
    table: Table, channels: Channels, names: list[str], warnings: list[str]
) -> list[Signal]:
    columns = Columns(table)
    signals = _of_variable(table.signals(keep=names), channels)
    for axis in [signal for signal in signals if _is_frequency_axis(columns, signal, names)]:
        signals.remove(axis)
        warnings.append(
            f"{table.name}: column {shown(axis.name)} is no channel, and says that the rows are "
            "frequencies and not times. The run plays them in order, as if they were times"
        )
    if len(signals) < len(names) and channels.columns is None:
        table.refuse_thousands()
    is_real = not table.is_complex() and all(len(signal.columns) == 1 for signal in signals)
    usable = _without_index(columns, signals, names, is_real)
    first = signals.index(usable[0]) if usable else 0
    if channels.columns is not None:
        picked = chosen(channels.columns, signals, len(names), is_real, table.name)
        for signal in signals[:first]:
            if any(signal.columns[0] in each.columns for each in picked):
                found = f"{table.name}: column {shown(signal.name)} rises as the time does"
                if not is_real:
                    remedy = _wrong_shape(
                        len(table), len(usable), len(names), False, channels, first
                    )
                    raise InputError(f"{found}, and is no channel. {remedy}")
                warnings.append(f"{found}, and --channel-columns makes it a channel")
        return picked
    if found_signals := by_name(usable, names, table.name):
        taken = {signal.columns[0] for signal in found_signals}
        # If the columns were matched to the nodes by order and not by name, each column that was
        # left out gets a warning.
        if not any(signal.name in names for signal in found_signals):
            warnings += [
                f"{table.name}: column {shown(signal.name)} was taken for an index, and left out"
                for signal in signals
                if signal.columns[0] not in taken and not is_named_as_index(signal.name)
            ]
        return found_signals
    raise _wrong_shape(len(table), len(usable), len(names), is_real, channels, first)


def _is_frequency_axis(columns: Columns, signal: Signal, names: list[str]) -> bool:
    """Whether a column holds the frequencies of a network analyser's sweep, and so is not a
    channel.

    The frequencies need not be evenly spaced.
    """
    if len(signal.columns) == 2 or signal.name in names or not is_frequency(signal.name):
        return False
    values = columns.loosely(signal.columns[0])
    return bool(np.isfinite(values).all() and np.ptp(values) and keeps_order(values))


def _without_index(
    columns: Columns, signals: list[Signal], names: list[str], is_real: bool
) -> list[Signal]:
    """Give the table's `signals` without the columns that look like a row index or a time.

    Such a column is kept if it has a node's name, or if the nodes need every column as a real
    channel.
    """
    return [
        signal
        for signal in signals
        if signal.columns[0] not in columns.indexes
        or signal.name in names
        or (len(signals) == len(names) and not is_named_as_index(signal.name) and is_real)
    ]


def _of_variable(signals: list[Signal], channels: Channels) -> list[Signal]:
    """From an export's columns, which are named VARIABLE_NODE, keep those of one variable and
    rename each to its node.

    Any other table's `signals` are given unchanged.
    """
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
    could_be_pairs = is_real and table.width % 2 == 0 and table.width >= 2 * nodes
    if channels.columns is not None:
        picked = chosen(channels.columns, signals, nodes, is_real, table.name)
        if could_be_pairs and len(picked[0].columns) == 1:
            raise InputError(
                f"{table.name}: with no header, a column could be a real channel or half of a "
                "complex one; give --channel-columns each node's real and imaginary column, "
                f"such as {example(2 * nodes)}, or add a header"
            )
        return picked
    # In a table without a header, a first column that looks like a time or an index is left out, as
    # in MATLAB's [t, H].
    if len(table) >= LEAST_ROWS and Columns(table).indexes:
        if table.width - 1 == nodes:
            return signals[1:]
        if table.width - 1 == 2 * nodes and is_real:
            return in_pairs(signals[1:])
        # A rising first column is surely an index only if it starts at 0 or 1. Otherwise it may be
        # a channel that grows.
        if table.numbers([0])[0, 0] in (0, 1):
            raise _wrong_shape(
                len(table), table.width - 1, nodes, is_real, channels, 1, could_be_pairs
            )
    if table.width == nodes:
        return signals
    if table.width == 2 * nodes and is_real:
        return in_pairs(signals)
    raise _wrong_shape(len(table), table.width, nodes, is_real, channels, 0, could_be_pairs)


def _wrong_shape(
    rows: int,
    width: int,
    nodes: int,
    is_real: bool,
    channels: Channels,
    first: int = 0,
    needs_pairs: bool = False,
) -> InputError:
    """Make the error for a trace whose `width` columns do not match the number of nodes, with the
    flags that might mend that.

    `first` is the number of the first column that holds a channel.
    """
    remedies = []
    if rows == nodes:
        remedies.append(
            "if each row is a node, "
            + ("leave out --channel-transpose" if channels.transpose else "add --channel-transpose")
        )
    if width >= nodes and not needs_pairs:
        remedies.append(
            f"choose one column a node, as in `--channel-columns {example(nodes, first)}`"
        )
    if width >= 2 * nodes and is_real:
        pairs = f"`--channel-columns {example(2 * nodes, first)}`"
        remedies.append(f"for real and imaginary parts choose two a node, as in {pairs}")
    if rows == 2 * nodes and is_real and not channels.transpose:
        pairs = f"`--channel-transpose --channel-columns {example(rows)}`"
        remedies.append(f"if each row is a real or an imaginary part, add {pairs}")
    if width < nodes:
        again = ",".join(str(first + node % max(width, 1)) for node in range(nodes))
        repeat = f", or repeat columns, as in `--channel-columns {again}`"
        remedies.append("use fewer nodes" + (repeat if width > 0 and nodes <= 24 else ""))
    return InputError(
        f"{channels.trace}: has {rows} rows of {width} channels, for {nodes} nodes; "
        + "; ".join(remedies)
    )
