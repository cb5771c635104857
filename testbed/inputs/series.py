"""The series that `process.source` names."""

from pathlib import Path

from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.inputs.headers import Signal
from testbed.inputs.table import Table, read_table
from testbed.inputs.text import shown


def read_source(path: Path | str, steps: int | None) -> Complex:
    """[rows], complex128: every row of the file, of which there must be `steps` or more."""
    table = read_table(Path(path))
    series = table.read([_signal(table)])[:, 0]
    if steps is not None and len(series) < steps:
        raise InputError(
            f"{path}: has {len(series)} rows, and the run needs one for each of {steps} steps; "
            f"set steps to {len(series)} or fewer"
        )
    return series


def _signal(table: Table) -> Signal:
    if table.width == 1:
        return Signal("", (0,))
    if table.header is None:
        if table.width == 2:
            return Signal("", (0, 1))
        raise InputError(
            f"{table.name}: has {table.width} columns and no header; "
            "add a header line that names the two to track real and imag"
        )
    signals = table.signals()
    pairs = [signal for signal in signals if len(signal.columns) == 2]
    for found in ([pair for pair in pairs if not pair.name], pairs, signals):
        if len(found) == 1:
            return found[0]
    listed = ", ".join(map(shown, table.header[:12]))
    raise InputError(
        f"{table.name}: cannot tell which of the columns {listed} to track; "
        "name exactly two of them real and imag, or keep a single column"
    )
