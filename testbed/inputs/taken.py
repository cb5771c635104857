"""What was taken from a table, with the words that tell the user so."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError


class Taken(NamedTuple):
    """The values that were taken from a file, with a summary and warnings for the user."""

    values: NDArray[Any]  # float64 or complex128; [rows], or [rows, nodes] with NaN where missing
    summary: str  # one sentence: the file, the columns and the rows that were taken
    warnings: tuple[str, ...] = ()  # whatever was guessed, skipped or odd
    # [rows, 1 + nodes] of readings: each step's time in the table, and each node's line there
    origins: NDArray[Any] = np.zeros((0, 0))


def rows_used(name: str, length: int, steps: int | None, rows: int | None = None) -> str:
    """Say in words which rows a run of `steps` takes, or raise if the table is too short.

    The table's `rows` make `length` steps.
    """
    is_row_by_row = rows in (None, length)
    if steps is not None and length < steps:
        has = f"{length} rows" if is_row_by_row else f"{rows} rows, which make {length} steps"
        raise InputError(
            f"{name}: has {has}, and the run needs one for each of {steps} steps; "
            f"set steps to {length} or fewer, or to null to end with the table"
        )
    is_whole = steps in (None, length)
    if is_row_by_row:
        return f"all {length} rows" if is_whole else f"the first {steps} of {length} rows"
    text = f"{rows} rows, which make {length} steps"
    return text if is_whole else f"{text}, of which the run has {steps}"
