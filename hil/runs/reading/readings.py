"""A run's readings as a table, which `testbed fit` can take like a logger's."""

from pathlib import Path

import numpy as np

from hil.runs.output import whole_file
from hil.runs.reading.export import csv_line
from hil.runs.reading.records import Records
from testbed.errors import InputError
from testbed.frame import Layout

_ROWS = 4096  # at a time


def write_readings(run: Records, path: Path) -> None:
    """A row for each step and a column for each node, with an empty cell for no reading."""
    if not (run.has_readings and run.steps):
        raise InputError(
            f"{run.folder} holds no readings. Only a run with sensors or with process.readings "
            "keeps them, and runs of earlier releases did not keep a sensor's"
        )
    with whole_file(path) as file:
        file.write(csv_line(["step", *run.names]).encode())
        for first in range(0, run.steps, _ROWS):
            values = run.reading_records(first, min(_ROWS, run.steps - first))["readings"]
            if np.nan_to_num(values.imag).any():
                raise InputError(
                    f"{run.folder}: its readings are complex, and a fit needs real ones"
                )
            for step, row in enumerate(values.real.tolist(), first):
                cells = (repr(x) if x == x else "" for x in row)
                file.write(csv_line([str(step), *cells]).encode())


def reading_interval(run: Records) -> float | None:
    """The seconds from one step's readings to the next, if they are known."""
    experiment = run.experiment
    if experiment.process.readings:
        return experiment.process.interval
    return 1 / Layout(experiment.air, len(run.names)).step_rate
