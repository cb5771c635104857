"""The calls of a bench that added vectors: their figures, and their table for an export."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from hil.runs.reading.records import Records
from testbed.recording.format import SumRecord

_COLUMNS = ("call", "length", "time", "air_time", "frames", "expected_mse", "mse", "mean_square")


def decibels(error: float | None, power: float | None = 1.0) -> float | None:
    """The ratio `error` / `power` in dB, or None unless it is known, positive and finite."""
    ratio = error / power if error is not None and power else 0.0
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None


def sum_figures(calls: Sequence[SumRecord]) -> dict[str, Any]:
    """The summary's keys for sums. Each call counts by its length, whatever its units are."""
    done = [call for call in calls if not call.failure and call.mean_square]
    numbers = sum(call.length * (2 if call.is_complex else 1) for call in done)
    air_time = sum(call.air_time for call in done)

    def overall(name: str) -> float | None:
        errors = [(x.length, getattr(x, name), x.mean_square) for x in done]
        known = [(length, error / power) for length, error, power in errors if error is not None]
        return decibels(sum(a * b for a, b in known), sum(length for length, _ in known))

    return {
        "calls": len(calls),
        "failed_calls": sum(bool(call.failure) for call in calls),
        "air_time": air_time,
        "numbers_per_second": numbers / air_time if air_time > 0 else None,
        "nmse_db": overall("mse"),
        "expected_nmse_db": overall("expected_mse"),
        "frames": sum(call.frames for call in done),
        "repeats": dict(sum((Counter(call.repeats) for call in done), Counter()).most_common()),
    }


class CallTable:
    """A row for each call, in the form in which `Records` gives its steps to an export."""

    def __init__(self, run: Records) -> None:
        self.folder, self.names, calls = run.folder, run.names, run.sums
        self._arrays = {x: np.array([getattr(call, x) for call in calls], float) for x in _COLUMNS}
        self._arrays["repeats"] = np.array([sum(call.repeats.values()) for call in calls], float)
        present = [[name in x.nodes and not x.failure for name in self.names] for x in calls]
        self._arrays["in_sum"] = np.array(present, float)

    def shapes(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        return {name: (array.shape, array.dtype) for name, array in self._arrays.items()}

    def chunks(self, only: Collection[str] | None = None) -> Iterator[dict[str, np.ndarray]]:
        yield self._arrays
