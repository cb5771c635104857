"""Turns a received sum into the call's result, and logs the call, for a live bench and a replay."""

import os
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from fc.sums.outcome import Summed
from testbed.arrays import Real
from testbed.errors import RunError, storable
from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.recording.writer import Appender, writing
from testbed.rotation import unrotate, unshuffle
from testbed.vectors import Entries, places, reals_per_number, unflatten


@dataclass(frozen=True)
class Sum:
    """The result of one over-the-air sum.

    For a sum of dicts, `value`, `expected_mse` and `subcarriers` are dicts with the same keys.
    """

    value: Any  # [length]: the weighted sum as it arrived
    expected_mse: Any  # the MSE of one element, as the fusion center estimates it
    air_time: float  # seconds of air from the call to the result
    nodes: list[str]  # the names of the nodes whose vectors are in the sum
    # `weights` has an entry for each of the bench's nodes: the factor with which the power control
    # let that node's vector arrive. 1 is exact, and 0 is absent.
    weights: Real = field(default_factory=lambda: np.zeros(0))
    subcarriers: Any = None  # [length]: the subcarrier that carried each number; None if rotated


class SumLog:
    """Logs each call of a run of sums into the run directory, either completely or not at all."""

    def __init__(self, folder: Path, experiment: Experiment, keeps_values: bool) -> None:
        self._folder, self._keeps_values = folder, keeps_values
        self._names, self._seed = experiment.names, experiment.seed
        self._unwritten: list[fmt.SumRecord] = []  # failed calls that are still to be written

    def add(self, summed: Summed, terms: np.ndarray | None = None) -> Sum:
        """Log a call, and give its result.

        `terms` [nodes, length] are the weighted vectors, which serve only to log the true error. If
        the disk is full, RunError is raised and the call is later logged as failed.
        """
        call, names = summed.call, self._names
        present = [i for i in range(len(names)) if i not in call.absent]
        length, nodes = call.count // reals_per_number(call.is_complex), [names[i] for i in present]
        bare = fmt.SumRecord(call.number, length, call.is_complex, nodes, summed.time)
        if summed.failure:
            self.add_failed(replace(bare, failure=summed.failure, repeats=summed.repeats))
            return Sum(np.zeros(0), 0.0, 0.0, nodes)

        value, subcarriers = self._in_order(summed)
        weights = np.zeros(len(names))
        weights[present] = np.take(summed.weights, present) if summed.weights else 1.0
        truth = value if terms is None else terms[present].sum(axis=0)
        squared_unit = call.unit**2 * reals_per_number(call.is_complex)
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
            bias_mse=summed.bias * squared_unit,
            weights=dict(zip(names, weights.tolist(), strict=True)),
            is_rotated=call.is_rotated,
            entries=call.entries,
        )
        try:
            self._append([record], value)
        except RunError as error:
            self._unwritten.append(replace(bare, failure=storable(str(error))))
            raise
        result = Sum(value, record.expected_mse, record.air_time, nodes, weights, subcarriers)
        return _as_dicts(result, call.entries) if call.entries else result

    def add_failed(self, record: fmt.SumRecord) -> None:
        """Log a call that has no result, now or as soon as the disk has room."""
        self._unwritten.append(replace(record, failure=storable(record.failure)))
        with suppress(RunError):  # A full disk must not hide why the call failed.
            self.flush()

    def flush(self) -> None:
        """Write the failed calls that could not be logged earlier.

        A disk that is still full raises RunError.
        """
        if self._unwritten:
            self._append([], None)

    def _in_order(self, summed: Summed) -> tuple[np.ndarray, np.ndarray | None]:
        """Undo the rotation or shuffle and the scaling of a received sum. Gives the sum [length],
        and the subcarrier of each element, which is None after a rotation."""
        call, numbers = summed.call, np.frombuffer(summed.values)
        kind = complex if call.is_complex else float
        if call.is_rotated:
            return (unrotate(numbers, self._seed) * call.unit).view(kind), None
        # Every second subcarrier index is taken for a complex sum, because both parts of a complex
        # number lie on the same subcarrier.
        stride = reals_per_number(call.is_complex)
        subcarriers = np.frombuffer(summed.subcarriers, "<i2")[::stride].astype(int)
        value = (numbers * call.unit).view(kind)
        return unshuffle(value, self._seed), unshuffle(subcarriers, self._seed)

    def _append(self, records: list[fmt.SumRecord], value: np.ndarray | None) -> None:
        """Append the unwritten failed calls, the `records` and the sum's `value` to the run's
        files.

        If any write fails, all are undone.
        """
        lines = b"".join(msgspec.json.encode(x) + b"\n" for x in (*self._unwritten, *records))
        with ExitStack() as undo:
            if self._keeps_values and value is not None:
                _append_undoably(self._folder / fmt.SUM_VALUES, value, undo)
            _append_undoably(self._folder / fmt.SUMS, lines, undo)
            undo.pop_all()
        self._unwritten.clear()


def _as_dicts(flat: Sum, layout: Entries) -> Sum:
    """Turn the Sum of flattened, scaled vectors back into a Sum of dicts with the entries in
    `layout`."""
    errors, subcarriers = {}, {}
    for entry, place in places(layout):
        # A real entry in a complex sum has half the MSE, because the imaginary part of its error is
        # discarded.
        share = 0.5 if np.iscomplexobj(flat.value) and not entry.is_complex else 1.0
        errors[entry.key] = share * flat.expected_mse * entry.rms**2
        if flat.subcarriers is not None:
            subcarriers[entry.key] = flat.subcarriers[place].reshape(entry.shape)
    value = unflatten(flat.value, layout)
    return Sum(value, errors, flat.air_time, flat.nodes, flat.weights, subcarriers or None)


def _append_undoably(path: Path, data: bytes | np.ndarray, undo: ExitStack) -> None:
    """Append `data` to a file, and register on `undo` a step that removes it again. Half a call's
    data left in the file would shift all later calls."""

    def cut_back(size: int) -> None:
        with suppress(OSError):
            os.truncate(path, size)

    with closing(Appender(path)) as file:
        with writing(path):
            undo.callback(cut_back, path.stat().st_size)
        file.write(data)
