"""A run's arrays as .npz, .mat or .csv."""

import math
import re
import zipfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np
from numpy.lib import format as npy

from hil.runs.output import require_free, whole_file
from hil.runs.reading.records import Records
from hil.runs.reading.sums import CallTable
from testbed.errors import InputError
from testbed.frame import Layout

MAT_LIMIT = 2**31 - 1024  # the most bytes of data in one variable that MATLAB can read
_ROWS = 4096  # rows of readings that are written at a time


def export(run: Records, path: Path | str, force: bool = False) -> None:
    """Write a run to `path`, whose suffix gives the format. Only `force` overwrites a file."""
    path = Path(path)
    write = {".npz": _npz, ".mat": _mat, ".csv": _csv}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: the name must end in .npz, .mat or .csv")
    require_free(path, force)
    with whole_file(path) as file:
        write(CallTable(run) if run.sums else run, file)
        require_free(path, force)  # The check is repeated, since the export may have taken long.


def csv_line(cells: list[str]) -> str:
    """One line of CSV, with quotes round any cell that a spreadsheet might split."""
    quoted = ('"' + c.replace('"', '""') + '"' if re.search(r'[,;|"\s]', c) else c for c in cells)
    return ",".join(quoted) + "\n"


def _pieces(run: Records | CallTable, name: str) -> Iterator[np.ndarray]:
    return (np.ascontiguousarray(chunk[name]) for chunk in run.chunks(only=[name]))


def _npz(run: Records | CallTable, file: BinaryIO) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, (shape, dtype) in run.shapes().items():
            header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for piece in _pieces(run, name):
                    member.write(piece.tobytes())
        with archive.open("nodes.npy", "w") as member:
            npy.write_array(member, np.array(run.names), allow_pickle=False)


def _mat(run: Records | CallTable, file: BinaryIO) -> None:
    """Write a .mat file. Vectors are columns, so that a row is a step in every variable."""
    from scipy.io import savemat

    shapes = run.shapes()
    for name, (shape, dtype) in shapes.items():
        if (size := math.prod(shape) * dtype.itemsize) > MAT_LIMIT:
            raise InputError(
                f"{run.folder}: `{name}` takes {size / 2**30:.1f} GiB, and a variable of a .mat "
                "file holds less than 2 GiB; export to .npz or .csv"
            )
    # The node names are stored as a cell array, because a char array would pad the shorter ones.
    savemat(file, {"nodes": np.array([run.names], object)})
    # Each variable is appended to the file by its own call of savemat, so that only one is in
    # memory at a time.
    for name, (shape, dtype) in shapes.items():
        array, first = np.empty(shape, dtype), 0
        for piece in _pieces(run, name):
            array[first : first + len(piece)] = piece
            first += len(piece)
        savemat(file, {name: array if array.ndim > 1 else array[:, None]})


def _csv(run: Records | CallTable, file: BinaryIO) -> None:
    shapes, labels = run.shapes(), []
    for name, (shape, dtype) in shapes.items():
        # In a CSV export, a node's column is labelled with the array's name first, as in
        # gains_door. That also keeps a node name such as =1+1 from being taken for a spreadsheet
        # formula.
        stems = (
            [name]
            if len(shape) < 3
            else [f"{name}_{antenna}" for antenna in range(1, shape[1] + 1)]
        )
        if len(shape) > 1:
            stems = [f"{stem}_{node}" for stem in stems for node in run.names]
        parts = ("_real", "_imag") if dtype.kind == "c" else ("",)
        labels += [stem + part for stem in stems for part in parts]
    file.write(csv_line(labels).encode())
    flags = [column for column, label in enumerate(labels) if label == "erased"]
    for chunk in run.chunks():
        columns = (np.ascontiguousarray(chunk[name]) for name in shapes)
        table = np.hstack(
            [(c.view(float) if c.dtype.kind == "c" else c).reshape(len(c), -1) for c in columns]
        )
        rows = table.tolist()
        for row, column in product(rows, flags):
            row[column] = int(row[column])
        if np.isinf(table).any():
            file.write("".join(",".join(map(repr, row)) + "\n" for row in rows).encode())
        else:  # The JSON encoder gives the same exact digits as repr, and is far quicker.
            text = msgspec.json.encode(rows)[2:-2]
            file.write(text.replace(b"],[", b"\n").replace(b"null", b"NaN") + b"\n")


def write_readings(run: Records, path: Path) -> None:
    """Write a run's readings as CSV, a row for each step. A missing reading is an empty cell."""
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
    """Give the seconds between one step's readings and the next step's, or None if unknown."""
    experiment = run.experiment
    if experiment.process.readings:
        return experiment.process.interval
    return 1 / Layout(experiment.air, len(run.names)).step_rate
