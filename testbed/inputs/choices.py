"""The user's settings for reading a table, and the advice in messages on how to give more."""

import json
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError

NONE = "none"  # the value of `time` or `missing` that turns guessing off


class Choices(NamedTuple):
    """The user's settings for reading a table.

    They are keys in the experiment's `process` section, and also options of `testbed fit`.
    """

    column: str | None = None
    by: str | None = None
    time: str | None = None
    time_format: str | None = None
    missing: tuple[str, ...] = ()
    transpose: bool = False
    are_flags: bool = False  # whether the settings came as options of `testbed fit`, not as keys

    @property
    def trusts_values(self) -> bool:
        """Whether the user turned off the search for loggers' no-reading codes, such as -999."""
        return NONE in map(str.casefold, self.missing)

    def name(self, key: str) -> str:
        """How the user writes the setting `key`, for a message: `--key` or `process.key`."""
        return f"--{key.replace('_', '-')}" if self.are_flags else f"process.{key}"

    def advice(self, key: str, value: str | None = None) -> str:
        """Give the command-line option that sets `key` to `value`, for advice in a message.

        It is quoted for a shell, and put in backquotes.
        """
        if self.are_flags:
            words = [self.name(key), *([] if value is None else [value])]
            return f"`{shlex.join(words)}`"
        text = "true" if value is None else value
        # `--set process.missing=...` replaces the whole list, so the advice must repeat the codes
        # that were already given.
        if key == "missing" and self.missing:
            text = json.dumps([*self.missing, text], ensure_ascii=False)
        elif text[:1] in "\"'[" or text.lower() == "null":
            text = json.dumps(text, ensure_ascii=False)
        return f"`--set {shlex.quote(f'{self.name(key)}={text}')}`"


NO_CHOICES = Choices()
TABLE_KEYS = Choices._fields[:-1]


def split_names(text: str, known: Sequence[str]) -> list[str]:
    """Split a list of column names such as `a,b` at its commas.

    A name in `known` may itself hold commas, with or without quotes.
    """

    def plain(name: str) -> str:
        return "".join(name.casefold().split()).strip("\"'")

    whole = {plain(name): name for name in known if "," in name}
    parts, names = text.split(","), []
    longest = 1 + max((name.count(",") for name in whole), default=0)
    while parts:
        counts = range(min(longest, len(parts)), 1, -1)
        count = next((n for n in counts if plain(",".join(parts[:n])) in whole), 1)
        name = ",".join(parts[:count]).strip()
        names.append(name if name in known else whole.get(plain(name), name.strip('"')))
        del parts[:count]
    return names


class Taken(NamedTuple):
    """The values that were taken from a file, with a summary and warnings for the user."""

    values: NDArray[Any]  # float64 or complex128; [rows], or [rows, nodes] with NaN where missing
    summary: str  # one sentence that names the file, the columns and the rows that were taken
    warnings: tuple[str, ...] = ()  # warnings of whatever in the file was guessed, skipped or odd
    # For readings, `origins` [steps, 1 + nodes] has each step's time in the table, and then the
    # line of the file that each node's reading came from.
    origins: NDArray[Any] = np.zeros((0, 0))


def rows_used(name: str, length: int, steps: int | None, rows: int | None = None) -> str:
    """Give a phrase that says which rows a run of `steps` takes from the table `name`, or raise
    InputError if the table is too short.

    The table has `rows` rows, which make `length` steps once they are lined up in time.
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
