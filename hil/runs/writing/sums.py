"""Turns what arrived into a call's result, and logs it. A live bench and a replay share this."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import msgspec
import numpy as np

from fc.sums.outcome import Summed
from testbed.arrays import Ints, Real
from testbed.experiment import Experiment
from testbed.frame import hashed_uniform
from testbed.recording import format as fmt
from testbed.recording.writer import Appender


@dataclass(frozen=True)
class Sum:
    value: np.ndarray  # [length]: the weighted sum as it arrived
    expected_mse: float  # of one element, by the fusion center's own reckoning
    air_time: float  # seconds of air from the call to the result
    nodes: list[str]  # the names of those that are in the sum


def spread(vectors: Real, seed: int) -> Real:
    """Rotate each of `vectors` [..., count], so that its numbers look like white noise.

    A sparse or heavy-tailed vector would otherwise clip in some frames, and leave others empty.
    The rotation is the same for all nodes, so it can be undone on the sum.
    """
    from scipy.fft import dct  # It is slow to import.

    signs, order = _rotation(vectors.shape[-1], seed)
    return dct(vectors * signs, norm="ortho")[..., order]


def gather(numbers: Real, seed: int) -> Real:
    """Undo `spread` on one vector."""
    from scipy.fft import idct

    signs, order = _rotation(len(numbers), seed)
    ordered = np.empty(len(numbers))
    ordered[order] = numbers
    return idct(ordered, norm="ortho") * signs


@lru_cache(maxsize=4)
def _rotation(count: int, seed: int) -> tuple[Real, Ints]:
    draws = hashed_uniform((seed % (1 << 20) << 42) + np.arange(2 * count)).reshape(2, count)
    return np.where(draws[0] < 0.5, -1.0, 1.0), np.argsort(draws[1])


class SumLog:
    def __init__(self, folder: Path, experiment: Experiment, keeps_values: bool) -> None:
        self._names, self._seed = experiment.names, experiment.seed
        self._calls = Appender(folder / fmt.SUMS)
        self._values = Appender(folder / fmt.SUM_VALUES) if keeps_values else None

    def add(self, summed: Summed, terms: np.ndarray | None = None) -> Sum:
        """`terms` [nodes, length] are the weighted vectors, which only score the result."""
        call, names = summed.call, self._names
        present = [i for i in range(len(names)) if i not in call.absent]
        length, nodes = call.count // (1 + call.is_complex), [names[i] for i in present]
        record = fmt.SumRecord(call.number, length, call.is_complex, nodes)
        value: np.ndarray = np.zeros(0)
        if summed.failure:
            record.failure = summed.failure
        else:
            value = gather(np.frombuffer(summed.values), self._seed) * call.unit
            if self._values:
                self._values.write(value)
            value = value.view(complex) if call.is_complex else value
            truth = value if terms is None else terms[present].sum(axis=0)
            record.expected_mse = summed.expected_mse * call.unit**2 * (1 + call.is_complex)
            record.mse = None if terms is None else float(np.mean(abs(value - truth) ** 2))
            record.mean_square = float(np.mean(abs(truth) ** 2))
            record.time, record.air_time = summed.time, summed.air_time
            record.frames, record.repeats = summed.frames, summed.repeats
            record.measured_power = dict(zip(names, summed.powers, strict=False))
        self._calls.write(msgspec.json.encode(record) + b"\n")
        return Sum(value, record.expected_mse or 0.0, record.air_time, nodes)

    def close(self) -> None:
        for file in filter(None, (self._calls, self._values)):
            file.close()
