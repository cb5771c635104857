"""The tables that an experiment names, `process.source` and `process.readings`, for a run."""

import zlib
from functools import lru_cache
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from testbed.arrays import Complex
from testbed.errors import InputError, explained
from testbed.experiment import Experiment
from testbed.inputs.choices import TABLE_KEYS, Choices, Taken

_handed: list[np.ndarray] = []


def hand_over(values: np.ndarray) -> None:
    """Make `table_of` give `values` from now on, in place of reading the experiment's table from a
    file.

    This is for a node on a remote host, which gets the values from the controller. Readings are
    [steps, nodes], and a source is [steps].
    """
    _handed[:] = [values]


def table_of(experiment: Experiment) -> Taken | None:
    """Give the table from which the nodes take their observations: `process.readings`, or else
    `process.source`, or None if neither is set.

    The values are in the units of the file.
    """
    process = experiment.process
    path = process.readings or process.source
    if path is None:
        return None
    if _handed:
        return Taken(_handed[0], "sent by the controller")
    sensors = tuple(n.column or n.name for n in experiment.nodes) if process.readings else None
    choices = Choices(*(getattr(process, key) for key in TABLE_KEYS))
    return _take(path, _version(path), sensors, experiment.steps, choices)


def truth_of(experiment: Experiment) -> Taken | None:
    """Give the table of the true theta, `process.source`, or None if it is not set.

    If the nodes send `process.readings`, only the code that scores the run may read this table.
    """
    process = experiment.process
    if not (process.source and process.readings):
        return table_of(experiment) if process.source else None
    return _take_truth(process.source, _version(process.source), experiment.steps)


def table_notes(experiment: Experiment) -> tuple[list[str], list[str]]:
    """Give two lists for the user: a sentence on what was taken from each of the experiment's
    tables, and the warnings from reading them.
    """
    process, table = experiment.process, table_of(experiment)
    if table is None:
        return [], []
    if not (process.readings and (truth := truth_of(experiment))):
        return [table.summary], list(table.warnings)
    warnings = [*table.warnings, *truth.warnings]
    if len(truth.values) != len(table.values):
        warnings.append(
            f"{process.source} has {len(truth.values)} rows, and the readings make "
            f"{len(table.values)} steps. Row n of the source is taken for the truth of step n, so "
            "`mse` is right only if both start together and the source has no gaps"
        )
    return [table.summary, f"{truth.summary}, as the truth"], warnings


def _version(path: str) -> tuple[int, int]:
    """A file's time and size, as part of a cache's key, so that a changed file is read again."""
    with explained(InputError, f"cannot read {path}"):
        status = Path(path).stat()
    return status.st_mtime_ns, status.st_size


@lru_cache(maxsize=2)
def _take_truth(path: str, version: tuple[int, int], steps: int | None) -> Taken:
    from testbed.inputs.series import take_truth

    return take_truth(path, steps)


@lru_cache(maxsize=2)
def _take(
    path: str,
    version: tuple[int, int],
    sensors: tuple[str, ...] | None,
    steps: int | None,
    choices: Choices,
) -> Taken:
    from testbed.inputs.readings import take_readings
    from testbed.inputs.series import take_source

    if sensors is None:
        return take_source(path, steps, **choices._asdict())
    return take_readings(path, sensors, steps, **choices._asdict())


def resolved(experiment: Experiment) -> Experiment:
    """The experiment with `process.real` and `steps` filled in from the table, where unset."""
    process, table = experiment.process, table_of(experiment)
    if table is None:
        return replace(experiment, process=replace(process, real=bool(process.real)))
    if process.real and np.nan_to_num(table.values).imag.any():
        path = process.readings or process.source
        raise InputError(f"process.real is true, but {path} holds complex numbers")
    real = process.real
    if real is None:
        # The table's data type, and not its values, decides whether the process is real, because a
        # complex process may happen to have no imaginary part.
        turns = process.alpha.imag or (experiment.filter.alpha or 0).imag
        real = not (np.iscomplexobj(table.values) or turns)
    return replace(
        experiment, steps=experiment.steps or len(table.values), process=replace(process, real=real)
    )


def resolved_with_truth(experiment: Experiment) -> Experiment:
    """Give the experiment with `process.real` and `steps` filled in from its tables, and with
    `steps` limited to the length of the true series, `process.source`.

    Only the computer that scores the run has that series.
    """
    by_table, truth = resolved(experiment), truth_of(experiment)
    if truth is None:
        return by_table
    if by_table.process.real and truth.values.imag.any():
        raise InputError(
            f"{experiment.process.source} holds complex numbers, so it cannot be the truth of "
            "real readings; give a real source, or set process.real to false"
        )
    return replace(by_table, steps=min(by_table.steps or 0, len(truth.values)))


def in_model_units(experiment: Experiment, readings: np.ndarray) -> Complex:
    """Convert readings [steps, nodes] to the model's theta plus noise, by removing each node's
    offset and the process's mean and scale."""
    offsets = np.array([node.offset for node in experiment.nodes])
    process = experiment.process
    return np.asarray((readings - offsets - process.mean) / process.scale, complex)


def checksum(experiment: Experiment, node: int) -> str:
    """Give a text with the length and the checksum of a node's column of the table.

    It depends only on the numbers, so two computers can compare their copies whatever the files'
    formats.
    """
    table = table_of(experiment)
    if table is None:
        return "unset"
    values = table.values if table.values.ndim == 1 else table.values[:, node]
    # Adding 0 turns -0.0 into 0.0, so that equal numbers give the same checksum.
    values = np.nan_to_num(values, nan=1e300).astype("<c16") + 0
    return f"{len(values)} rows with checksum {zlib.crc32(values.tobytes()):08x}"
