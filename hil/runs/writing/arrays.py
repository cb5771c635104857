"""Saves arrays that a Python program passes as files, which an experiment can name and a run
keeps.
"""

import csv
import shutil
import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from hil.runs.output import write_whole
from hil.runs.reading.run import Run
from testbed.errors import InputError
from testbed.experiment import Experiment, dumps, override
from testbed.experiment.overrides import as_overrides
from testbed.recording import format as fmt
from testbed.recording.writer import writing

SOURCE, READINGS, CHANNELS = "process.source", "process.readings", "simulator.channels.trace"
_FILES = {SOURCE: "source.csv", READINGS: "readings.csv", CHANNELS: "channels.npy"}
_SHAPES = {
    SOURCE: "[steps]",
    READINGS: "[steps, nodes]",
    CHANNELS: "[time, nodes] or [time, antennas, nodes]",
}
# `TABLE_KEYS` are the experiment's keys that choose columns of a table file. They are cleared when
# an array is given in the file's place, since the array's shape already says which numbers are
# meant.
TABLE_KEYS = dict.fromkeys(
    f"process.{key}" for key in ("column", "by", "time", "time_format", "transpose")
)


def is_array(key: str, value: Any) -> bool:
    """Whether `value` is an array that was given in the place of the file which `key` names."""
    return key in _FILES and not isinstance(value, str | Path | None)


class Arrays:
    """Turns the arrays that a Python program passes (source, readings, channels) into the files
    that an experiment names. The files wait in a temporary folder until the run directory has been
    made."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="testbed-arrays-")
        self._values: dict[str, np.ndarray] = {}
        self._names: list[str] | None = None  # the node names with which the files were written

    def in_place_of(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Give `changes` (experiment keys and their values) with each array or Run replaced by the
        path of its file or folder.
        """
        files: dict[str, Any] = {}
        for key, value in changes.items():
            if isinstance(value, Run | PathLike):
                value = value.folder if isinstance(value, Run) else Path(value)
            elif is_array(key, value):
                value = self.add(key, value)
                files = TABLE_KEYS | files if key == READINGS else files
            files[key] = value
        return files

    @property
    def files(self) -> dict[str, Path]:
        """The path of each array's temporary file, by the experiment's key that names the file."""
        return {key: Path(self._folder.name, _FILES[key]) for key in self._values}

    def add(self, key: str, value: Any) -> Path:
        """Check and keep the array that was given for the experiment's `key`.

        Give the path at which `write` will store the array.
        """
        name = Path(_FILES[key]).stem
        try:
            values: np.ndarray = np.ma.asarray(value)
        except ValueError:
            raise InputError(f"{name}: its rows differ in length") from None
        if key == SOURCE and values.ndim == 2 and 1 in values.shape:
            values = values.ravel()
        if key != SOURCE and values.ndim == 1:
            values = values[:, None]
        axes = {SOURCE: (1,), READINGS: (2,), CHANNELS: (2, 3)}[key]
        if values.dtype.kind not in "iufc" or values.ndim not in axes:
            raise InputError(
                f"{name} must be a path or an array {_SHAPES[key]} of numbers, and has the "
                f"shape {list(values.shape)} and the type {values.dtype}"
            )
        if not values.size:
            raise InputError(f"{name} is empty")
        values, masked = np.asarray(values), np.ma.getmaskarray(values)
        if masked.any():
            if key != READINGS:
                place = np.argwhere(masked)[0].tolist()
                raise InputError(f"{name}{place} is masked, and only readings may have gaps")
            values = np.where(masked, np.nan, values)
        bad = np.isinf(values) if key == READINGS else ~np.isfinite(values)
        if bad.any():
            place = np.argwhere(bad)[0].tolist()
            raise InputError(f"{name}{place} is {values[tuple(place)]}, and must be finite")
        self._values[key] = values
        return Path(self._folder.name, _FILES[key])

    def write(self, experiment: Experiment) -> Experiment:
        """Write the arrays to their temporary files, and give the experiment with the column
        settings that read those files.
        """
        if SOURCE in self._values and not experiment.process.readings:
            experiment = override(
                experiment, as_overrides(TABLE_KEYS | {"process.column": "value"})
            )
        if READINGS in self._values:
            nodes = tuple(replace(node, column=None) for node in experiment.nodes)
            experiment = replace(experiment, nodes=nodes)
        if self._names is not None:  # The files are written once, for all the points of a sweep.
            if READINGS in self._values and experiment.names != self._names:
                raise InputError(f"readings has columns for the nodes {', '.join(self._names)}")
            return experiment
        for key, values in self._values.items():
            path = Path(self._folder.name, _FILES[key])
            if key == CHANNELS:
                np.save(path, values)
            elif key == SOURCE:
                _write_table(path, ["value"], values[:, None])
            elif values.shape[1] == len(experiment.nodes):
                _write_table(path, experiment.names, values)
            else:
                raise InputError(
                    f"readings has {values.shape[1]} columns, and the experiment has "
                    f"{len(experiment.nodes)} nodes"
                )
        self._names = experiment.names
        return experiment

    def read_from(self, folder: Path, experiment: Experiment) -> Experiment:
        """Give the experiment with its keys pointing at copies of the arrays' files in `folder`."""
        paths = {key: folder.absolute() / _FILES[key] for key in self._values}
        return override(experiment, as_overrides(paths)) if paths else experiment

    def move_into(self, folder: Path, experiment: Experiment) -> Experiment:
        """Move the arrays' files into the run directory `folder`.

        Give the experiment with the files' new paths, which also replaces the experiment stored in
        `folder`.
        """
        for file in self.files.values():
            with writing(folder / file.name):
                shutil.move(file, folder / file.name)
        if self._values:
            experiment = self.read_from(folder, experiment)
            write_whole(folder / fmt.EXPERIMENT, dumps(experiment).encode())
        return experiment

    def close(self) -> None:
        self._folder.cleanup()


def _write_table(path: Path, names: list[str], values: np.ndarray) -> None:
    """Write `values` [steps, columns] as CSV, with full precision and an empty cell for NaN."""
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["step", *names])
        for step, row in enumerate(values.tolist()):
            table.writerow([step, *(repr(x).strip("()") if x == x else "" for x in row)])
