"""Computes the summary's figures for a run of sums, and the table of its calls for an export."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from hil.runs.reading.records import Records
from testbed.experiment.watts import unit_dbm
from testbed.recording.format import EventKind, SumRecord

_COLUMNS = ("call", "length", "time", "air_time", "frames", "expected_mse", "mse", "mean_square")
_NEWER_COLUMNS = ("noise_mse", "bias_mse", "is_rotated")


def decibels(error: float | None, power: float | None = 1.0) -> float | None:
    """The ratio `error` / `power` in dB, or None unless it is known, positive and finite."""
    ratio = error / power if error is not None and power else 0.0
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None


def sum_figures(run: Records) -> dict[str, Any]:
    """Give the summary's figures for a run of sums. Each call is weighted by its length, whatever
    its units are."""
    calls = run.sums
    sent = [call for call in calls if call.frames]  # A sum of zeros uses no frame, and is left out.
    numbers = sum(call.length * (2 if call.is_complex else 1) for call in sent)
    air_time = sum(call.air_time for call in sent)

    def overall(name: str) -> float | None:
        """Give the NMSE in dB over all calls, of the error that each call stores in its field
        `name`."""
        errors = [(x.length, getattr(x, name), x.mean_square) for x in sent if x.mean_square]
        known = [(length, error / power) for length, error, power in errors if error is not None]
        return decibels(sum(a * b for a, b in known), sum(length for length, _ in known))

    noise_db = overall("noise_mse")
    return {
        "complete": any(event.kind == EventKind.CLOSED for event in run.events()),
        "calls": len(calls),
        "failed_calls": sum(bool(call.failure) for call in calls),
        "air_time": air_time,
        "numbers_per_second": numbers / air_time if air_time > 0 else None,
        "nmse_db": overall("mse"),
        "expected_nmse_db": overall("expected_mse"),
        "snr_db": None if noise_db is None else -noise_db,
        "frames": sum(call.frames for call in sent),
        "repeats": dict(sum((Counter(call.repeats) for call in calls), Counter()).most_common()),
        **_weights(run, sent),
        **_powers(run, sent),
    }


def _weights(run: Records, sent: Sequence[SumRecord]) -> dict[str, Any]:
    """Give the summary's `weights`: each node's weight in the sums, averaged over the calls by
    their lengths. Runs before 0.4.0 did not log them."""
    known = [call for call in sent if call.weights]
    length = sum(call.length for call in known)
    if length <= 0:
        return {}
    totals = {x: sum(call.length * call.weights.get(x, 0.0) for call in known) for x in run.names}
    return {"weights": {name: total / length for name, total in totals.items()}}


def _powers(run: Records, sent: Sequence[SumRecord]) -> dict[str, Any]:
    """Give the summary's transmit powers for a run of sums, as means over the frames that were
    used.
    """
    frames = sum(call.frames for call in sent)
    if frames <= 0:
        return {}
    powers = {
        name: sum(call.frames * call.measured_power.get(name, 0.0) for call in sent) / frames
        for name in run.names
    }
    figures = {"mean_power": powers, "measured_power": powers, "total_power": sum(powers.values())}
    # Powers in dBm are left out, because the log of sums lacks the emulated channel's magnitudes.
    if run.experiment.emulates:
        return figures
    units = zip(powers.values(), unit_dbm(run.experiment), strict=True)
    milliwatts = [power * 10 ** (dbm / 10) for power, dbm in units]
    return figures | {
        "tx_power_dbm": dict(zip(run.names, map(decibels, milliwatts), strict=True)),
        "total_power_dbm": decibels(sum(milliwatts)),
    }


class CallTable:
    """The export of a run of sums: a table with a row for each call.

    It has the same `shapes` and `chunks` methods as `Records`, so that the same writers serve both.
    """

    def __init__(self, run: Records) -> None:
        self.folder, self.names, calls = run.folder, run.names, run.sums
        self._arrays = {x: np.array([getattr(call, x) for call in calls], float) for x in _COLUMNS}
        self._arrays["repeats"] = np.array([sum(call.repeats.values()) for call in calls], float)
        present = [[name in x.nodes and not x.failure for name in self.names] for x in calls]
        self._arrays["in_sum"] = np.array(present, float)
        if any(call.weights for call in calls):  # Runs from before 0.4.0 lack these columns.
            for column in _NEWER_COLUMNS:
                self._arrays[column] = np.array([getattr(call, column) for call in calls], float)
            weights = [[call.weights.get(name, np.nan) for name in self.names] for call in calls]
            self._arrays["weights"] = np.array(weights, float)

    def shapes(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        return {name: (array.shape, array.dtype) for name, array in self._arrays.items()}

    def chunks(self, only: Collection[str] | None = None) -> Iterator[dict[str, np.ndarray]]:
        yield self._arrays
