"""The table that an experiment names, `process.source` or `process.readings`, as a run needs it."""

import zlib
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from testbed.arrays import Complex
from testbed.errors import InputError, explained
from testbed.experiment import Experiment

if TYPE_CHECKING:
    from testbed.inputs.taken import Taken


def table_of(experiment: Experiment, whole: bool = False) -> "Taken | None":
    """The rows for the run's steps, or the `whole` table, in the readings' units."""
    process = experiment.process
    path = process.source or process.readings
    if path is None:
        return None
    with explained(InputError, f"cannot read {path}"):
        status = Path(path).stat()
    sensors = tuple(n.column or n.name for n in experiment.nodes) if process.readings else None
    steps = None if whole else experiment.steps
    version = (status.st_mtime_ns, status.st_size)
    return _take(path, version, sensors, steps, process.column, process.by)


@lru_cache(maxsize=2)
def _take(
    path: str,
    version: tuple[int, int],
    sensors: tuple[str, ...] | None,
    steps: int | None,
    column: str | None,
    by: str | None,
) -> "Taken":
    """`version` keeps a file that has changed from being served from the cache."""
    from testbed.inputs.readings import take_readings
    from testbed.inputs.series import take_source

    if sensors is None:
        return take_source(path, steps, column)
    return take_readings(path, sensors, steps, column, by)


def resolved(experiment: Experiment) -> Experiment:
    """With what the table decides filled in: whether the process is real, and when the run ends."""
    process, table = experiment.process, table_of(experiment)
    if table is None:
        return replace(experiment, process=replace(process, real=bool(process.real)))
    holds_real = not np.nan_to_num(table.values).imag.any()
    if process.real and not holds_real:
        path = process.source or process.readings
        raise InputError(f"process.real is true, but {path} holds complex numbers")
    real = process.real
    if real is None:
        real = holds_real and not (process.alpha.imag or (experiment.filter.alpha or 0).imag)
    return replace(
        experiment, steps=experiment.steps or len(table.values), process=replace(process, real=real)
    )


def in_model_units(experiment: Experiment, readings: np.ndarray) -> Complex:
    """[steps, nodes]: theta plus noise, from what the sensors read."""
    offsets = np.array([node.offset for node in experiment.nodes])
    process = experiment.process
    return np.asarray((readings - offsets - process.mean) / process.scale, complex)


def checksum(experiment: Experiment, node: int) -> str:
    """Tells whether two hosts have the same numbers for a node, however each has saved them."""
    table = table_of(experiment, whole=True)
    if table is None:
        return "unset"
    values = table.values if table.values.ndim == 1 else table.values[:, node]
    values = np.nan_to_num(values, nan=1e300).astype("<c16") + 0  # and so no minus zero
    return f"{len(values)} rows with checksum {zlib.crc32(values.tobytes()):08x}"
