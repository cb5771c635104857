"""What was taken from a table, with the words that tell the user so."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError

# What loggers and sensors' drivers write where they have no reading.
_CODES = [-99, -99.9, -99.99, -127, -200, -32768, 32767, 65535, -6999, 6999, -7999, 7999, -8888]
_CODES += [sign * v for sign in (1, -1) for v in (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)]


class Taken(NamedTuple):
    values: NDArray[Any]  # float64 or complex128; [rows], or [rows, nodes] with NaN where missing
    summary: str  # one sentence: the file, the columns and the rows that were taken
    warnings: tuple[str, ...] = ()  # whatever was guessed, skipped or odd


def rows_used(name: str, rows: int, steps: int | None) -> str:
    """Words for the rows that a run of `steps` takes, which the table must have."""
    if steps is not None and rows < steps:
        raise InputError(
            f"{name}: has {rows} rows, and the run needs one for each of {steps} steps; "
            f"set steps to {rows} or fewer, or to null to end with the table"
        )
    return f"all {rows} rows" if steps in (None, rows) else f"the first {steps} of {rows} rows"


def missing_codes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """[rows]: where a value such as -999 stands far outside all the others."""
    coded = np.isin(values, _CODES) | (abs(values) >= 9e36)
    rest = values.real[~coded & np.isfinite(values)]
    if not coded.any() or not len(rest):
        return coded & (values.real <= -999)
    low, high = np.quantile(rest, [0.001, 0.999])
    return coded & ((values.real < 2 * low - high) | (values.real > 2 * high - low))
