"""Turns what arrived into a call's result, and logs it. A live bench and a replay share this."""

import os
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from fc.sums.outcome import Summed
from testbed.errors import RunError, storable
from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.recording.writer import Appender, writing
from testbed.rotation import unrotate


@dataclass(frozen=True)
class Sum:
    value: np.ndarray  # [length]: the weighted sum as it arrived
    expected_mse: float  # of one element, by the fusion center's own reckoning
    air_time: float  # seconds of air from the call to the result
    nodes: list[str]  # the names of those that are in the sum


class SumLog:
    """Appends each call to a run directory, whole or not at all."""

    def __init__(self, folder: Path, experiment: Experiment, keeps_values: bool) -> None:
        self._folder, self._keeps_values = folder, keeps_values
        self._names, self._seed = experiment.names, experiment.seed
        self._unwritten: list[fmt.SumRecord] = []  # failed calls that the disk has not yet taken

    def add(self, summed: Summed, terms: np.ndarray | None = None) -> Sum:
        """Log a call, and give its result. `terms` [nodes, length] only score that result.

        If the disk is full this raises RunError, and the call is later logged as failed.
        """
        call, names = summed.call, self._names
        present = [i for i in range(len(names)) if i not in call.absent]
        length, nodes = call.count // (1 + call.is_complex), [names[i] for i in present]
        bare = fmt.SumRecord(call.number, length, call.is_complex, nodes, summed.time)
        if summed.failure:
            self.add_failed(replace(bare, failure=summed.failure, repeats=summed.repeats))
            return Sum(np.zeros(0), 0.0, 0.0, nodes)

        value: np.ndarray = unrotate(np.frombuffer(summed.values), self._seed) * call.unit
        value = value.view(complex) if call.is_complex else value
        truth = value if terms is None else terms[present].sum(axis=0)
        squared_unit = call.unit**2 * (1 + call.is_complex)
        record = replace(
            bare,
            air_time=summed.air_time,
            frames=summed.frames,
            repeats=summed.repeats,
            expected_mse=summed.expected_mse * squared_unit,
            noise_mse=summed.noise * squared_unit,
            mse=None if terms is None else float(np.mean(abs(value - truth) ** 2)),
            mean_square=float(np.mean(abs(truth) ** 2)),
            measured_power=dict(zip(names, summed.powers, strict=False)),
        )
        try:
            self._append([record], value)
        except RunError as error:
            self._unwritten.append(replace(bare, failure=storable(str(error))))
            raise
        return Sum(value, record.expected_mse or 0.0, record.air_time, nodes)

    def add_failed(self, record: fmt.SumRecord) -> None:
        """Log a call that has no result, now or as soon as the disk has room."""
        self._unwritten.append(replace(record, failure=storable(record.failure)))
        with suppress(RunError):  # The call's own failure is the one to report.
            self.flush()

    def flush(self) -> None:
        """Write the failed calls that still wait. Raises RunError if the disk is still full."""
        if self._unwritten:
            self._append([], None)

    def _append(self, records: list[fmt.SumRecord], value: np.ndarray | None) -> None:
        lines = b"".join(msgspec.json.encode(x) + b"\n" for x in (*self._unwritten, *records))
        with ExitStack() as undo:
            if self._keeps_values and value is not None:
                _append_undoably(self._folder / fmt.SUM_VALUES, value, undo)
            _append_undoably(self._folder / fmt.SUMS, lines, undo)
            undo.pop_all()
        self._unwritten.clear()


def _append_undoably(path: Path, data: bytes | np.ndarray, undo: ExitStack) -> None:
    """Append to a file, which `undo` then cuts back. Half a call would shift all later ones."""

    def cut_back(size: int) -> None:
        with suppress(OSError):
            os.truncate(path, size)

    with closing(Appender(path)) as file:
        with writing(path):
            undo.callback(cut_back, path.stat().st_size)
        file.write(data)
