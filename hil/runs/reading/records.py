"""Reads a run directory in pieces, even one that was cut off. No code that it names is imported."""

from collections import Counter
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from testbed.errors import DAMAGE, InputError, explained
from testbed.experiment import Experiment
from testbed.model import coherence
from testbed.recording import format as fmt
from testbed.recording.erasure import Erasure
from testbed.recording.provenance import read_provenance
from testbed.recording.stored import stored_experiment
from testbed.vectors import unflatten

Line = TypeVar("Line")

_CHUNK_VALUES = 1 << 16  # the most values (steps times nodes) that are read at a time
_MOST_TEXT = 1 << 20  # the most bytes read from a header, an experiment file or a summary
_MOST_NODES = _MOST_ANTENNAS = 256
# `_PER_NODE` maps each exported array that has an axis of nodes to the stored field that says how
# fast its phase turns, in rad/s.
_PER_NODE = {
    "channel": "channel_rate",
    "true_channel": "channel_rate",
    "gains": "gain_rate",
    "antenna_channels": "channel_rate",
}


class Records:
    """Reads the logs of a stored run in chunks, so that a long run needs no more memory."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)
        if not (self.folder / fmt.HEADER).is_file():
            what = "has no " + fmt.HEADER if self.folder.exists() else "does not exist"
            raise InputError(f"{self.folder} is not a run directory: it {what}")
        self.header = self._header()
        self.names, self.antennas = self.header.nodes, self.header.antennas
        self._span_dtype = fmt.span_dtype(self.header.kind, len(self.names), self.header.format)
        self._step_dtype = fmt.step_dtype(self.header.format)
        self._truth_dtype = fmt.truth_dtype(len(self.names), self.antennas)
        self.span_count = self._records(fmt.SPANS, self._span_dtype)
        last = self._read(fmt.SPANS, self._span_dtype, max(self.span_count - 1, 0), 1)
        covered = int(last["first"][0]) + int(last["count"][0]) if len(last) else 0
        self.steps = max(0, min(self._records(fmt.STEPS, self._step_dtype), covered))
        self.has_truth = self.header.kind == "model" or (self.folder / fmt.TRUTH).is_file()
        self.has_readings = (self.folder / fmt.READINGS).is_file()
        # Older runs have no file of the readings' origins (the logger's times and lines). Their
        # exports leave the readings out, as they always did.
        self.has_origins = self.has_readings and (self.folder / fmt.ORIGINS).is_file()

    @cached_property
    def experiment(self) -> Experiment:
        """The experiment as it was resolved for the run. Code that it names is never imported."""
        text = self.read_text(fmt.EXPERIMENT).decode("utf-8", "replace")
        experiment = stored_experiment(text, str(self.folder / fmt.EXPERIMENT))
        if experiment.names != self.names:
            raise InputError(
                f"{self.folder}: {fmt.EXPERIMENT} and {fmt.HEADER} name different nodes"
            )
        if experiment.fc.antennas != self.antennas:
            raise InputError(
                f"{self.folder}: {fmt.EXPERIMENT} and {fmt.HEADER} differ in the number of antennas"
            )
        return experiment

    @cached_property
    def mark(self) -> str:
        """The label for a run that was or may have been simulated, or "" if every radio was
        real.
        """
        provenance = read_provenance(self.folder)
        if self.experiment.uses_simulator or (provenance and provenance.has_simulated_radio()):
            return "simulated"
        known = provenance and provenance.names_every_radio(self.names)
        return "" if known else "counted as simulated: not every radio is on record"

    def events(self) -> Iterator[fmt.Event]:
        """The run's events, in the order of writing. A line that was cut off is skipped."""
        return self._lines(fmt.EVENTS, fmt.Event)

    @cached_property
    def sums(self) -> list[fmt.SumRecord]:
        """The record of each call of a run of sums. The list is empty for a tracking run."""
        return list(self._lines(fmt.SUMS, fmt.SumRecord))

    def sum_values(self) -> Iterator[Any]:
        """Yield the result, an array or a dict, of each successful sum.

        Only a run with a capture stores the results.
        """
        first = 0
        for call in self.sums:
            count = 0 if call.failure else call.length * (2 if call.is_complex else 1)
            values = self._read(fmt.SUM_VALUES, np.dtype("<f8"), first, count)
            if len(values) == count > 0:
                value = values.view(complex) if call.is_complex else values
                is_dict = sum(entry.length for entry in call.entries) == call.length
                yield unflatten(value, call.entries) if is_dict else value
            first += max(count, 0)

    @property
    def is_empty(self) -> bool:
        """Whether the run logged no step and no sum."""
        return not (self.steps or self.sums)

    def step_chunks(self) -> Iterator[np.ndarray]:
        """Yield the run's step records (`format.STEP`) in chunks."""
        for first in range(0, self.steps, _CHUNK_VALUES):
            yield self.step_records(first, _CHUNK_VALUES)

    def step_records(self, first: int, count: int) -> np.ndarray:
        """Give `count` step records (`format.STEP`) from step `first`, or fewer at the run's end.
        Fields that format 1 did not store are NaN."""
        stored = self._read(fmt.STEPS, self._step_dtype, first, min(count, self.steps - first))
        if stored.dtype == fmt.STEP:
            return stored
        records = np.full(len(stored), np.nan).astype(fmt.STEP)
        records[list(fmt.TRACK_FIELDS)] = stored
        return records

    def reading_records(self, first: int, count: int) -> np.ndarray:
        """Give the readings of `count` steps from step `first`, as records of
        `format.readings_dtype`.

        Steps that the run lacks are NaN.
        """
        return self._pick(
            fmt.READINGS, fmt.readings_dtype(len(self.names)), first + np.arange(count)
        )

    def origin_records(self, first: int, count: int) -> np.ndarray:
        """Give the logger's time and line for the readings of `count` steps from step `first`, as
        records of `format.origins_dtype`.

        Steps that the run lacks are NaN.
        """
        return self._pick(fmt.ORIGINS, fmt.origins_dtype(len(self.names)), first + np.arange(count))

    def erased_by(self) -> dict[str, int]:
        """The number of erased steps by cause, with the leading cause first."""
        counts, first = Counter[int](), 0
        for steps in self.step_chunks():
            causes = np.zeros(len(steps), np.uint8)
            stored = self._read(fmt.ERASURES, causes.dtype, first, len(steps))
            causes[: len(stored)], first = stored, first + len(steps)
            causes[(causes == 0) | (causes >= len(Erasure))] = Erasure.UNKNOWN
            counts.update(causes[steps["erased"].view(np.uint8) != 0].tolist())
        return {Erasure(cause).name.lower(): count for cause, count in counts.most_common()}

    def pick_steps(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the stored records of the `steps` with these numbers, and their readings [steps,
        nodes]. A run without readings gives [steps, 0]."""
        readings = np.zeros((len(steps), 0), complex)
        if self.has_readings:
            dtype = fmt.readings_dtype(len(self.names))
            readings = self._pick(fmt.READINGS, dtype, steps)["readings"]
        return self._pick(fmt.STEPS, self._step_dtype, steps), readings

    def span_chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield the run's spans (stretches of steps with the same gains) in chunks, as dicts of the
        fields of `format.span_dtype`. The last span is cut to the logged steps.

        Where known they include `true_channel`, `true_coherence` and `ideal`, the sum of the
        ideal MSE over the span; these are NaN for spans that their logs did not reach. Several
        antennas add `antenna_channels` and `true_antenna_channels`, [spans, antennas, nodes].
        """
        size, step = max(1, _CHUNK_VALUES // 4 // (len(self.names) * self.antennas)), 0
        for first in range(0, self.span_count, size):
            records = self._read(fmt.SPANS, self._span_dtype, first, size)
            counts = records["count"].astype(np.int64)
            starts = step + np.cumsum(counts) - counts
            if (counts < 1).any() or (records["first"] != starts).any():
                raise InputError(f"{self.folder / fmt.SPANS} is damaged after step {step}")
            step += int(counts.sum())
            records = records[starts < self.steps]
            if not len(records):
                continue  # Reading goes on past the last step, to detect a damaged last record.
            spans = {name: records[name] for name in records.dtype.names or ()}
            spans["count"] = np.minimum(spans["count"], self.steps - spans["first"])
            if self.antennas > 1:
                dtype = fmt.antennas_dtype(len(self.names), self.antennas)
                each = self._pick(fmt.ANTENNAS, dtype, first + np.arange(len(records)))
                spans["antenna_channels"], spans["combiners"] = each["channels"], each["combiners"]
            self._add_truth(spans, first)
            yield spans

    def chunks(self, only: Collection[str] | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Yield the export's arrays by name, some steps at a time, so that a long run needs no more
        memory.

        `only`, if given, says which of the channel and gain arrays to compute.
        """
        size = max(1, _CHUNK_VALUES // (len(self.names) * self.antennas))
        for spans in self.span_chunks():
            end = int(spans["first"][-1] + spans["count"][-1])
            for first in range(int(spans["first"][0]), end, size):
                steps = self.step_records(first, min(size, end - first))
                rows = np.searchsorted(spans["first"], first + np.arange(len(steps)), "right") - 1
                chunk = {name: steps[name] for name in fmt.TRACK_FIELDS}
                # `erased` is turned into clean booleans, because a damaged log may hold any byte
                # there.
                chunk["erased"] = chunk["erased"].view(np.uint8) != 0
                for name, rate in _PER_NODE.items():
                    if name in spans and (only is None or name in only):
                        chunk[name] = spans[name][rows]
                        if rate in spans:
                            # NumPy's warnings are muted, because a damaged log may hold NaN or huge
                            # values.
                            with np.errstate(all="ignore"):
                                since = steps["time"] - spans["time"][rows]
                                turn = np.exp(1j * spans[rate][rows] * since[:, None])
                                chunk[name] *= turn if chunk[name].ndim == 2 else turn[:, None]
                if self.header.format > 1:
                    chunk |= {name: steps[name] for name in fmt.MEASUREMENT_FIELDS}
                if self.has_readings:
                    read = self.reading_records(first, len(steps))
                    chunk["wired"] = read["wired"]
                if self.has_origins:
                    origins = self.origin_records(first, len(steps))
                    chunk["readings"] = read["readings"]
                    chunk |= {name: origins[name] for name in ("logger_time", "logger_line")}
                yield chunk

    def shapes(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        """The shape and type of each of the export's arrays."""
        shapes: dict[str, tuple[tuple[int, ...], np.dtype]]
        shapes = {name: ((self.steps,), fmt.STEP[name]) for name in fmt.TRACK_FIELDS}
        names = ["channel", "true_channel", "gains"] if self.has_truth else ["channel", "gains"]
        shapes |= {name: ((self.steps, len(self.names)), np.dtype(complex)) for name in names}
        # The arrays that later releases added are listed last, so that a CSV export's older columns
        # keep their places.
        if self.header.format > 1:
            shapes |= {name: ((self.steps,), fmt.STEP[name]) for name in fmt.MEASUREMENT_FIELDS}
        if self.has_readings:
            shapes["wired"] = ((self.steps,), np.dtype(complex))
        if self.has_origins:
            shapes["readings"] = ((self.steps, len(self.names)), np.dtype(complex))
            shapes["logger_time"] = ((self.steps,), np.dtype(float))
            shapes["logger_line"] = ((self.steps, len(self.names)), np.dtype(float))
        if self.antennas > 1:
            each = (self.steps, self.antennas, len(self.names))
            shapes["antenna_channels"] = (each, np.dtype(complex))
        return shapes

    @np.errstate(all="ignore")
    def _add_truth(self, spans: dict[str, np.ndarray], first: int) -> None:
        count = len(spans["first"])
        rows = spans.get("frame", first + np.arange(count))
        if (self.folder / fmt.TRUTH).is_file():
            truth = self._pick(fmt.TRUTH, self._truth_dtype, rows)
            turn = np.exp(-1j * spans.get("sent_phase", np.zeros(1)).astype(float))
            if self.antennas == 1:
                spans["true_channel"] = truth["arrivals"] * turn
                spans["true_coherence"] = truth["coherence"]
            else:
                # The true combined channel is the antennas' true channels, weighted by the
                # receiver's combiner.
                spans["true_antenna_channels"] = each = truth["arrivals"] * turn[..., None, :]
                spans["true_channel"] = (spans["combiners"].conj() * each).sum(axis=1)
                arrivals = spans["true_channel"] / turn * abs(spans["gains"])
                has_data = ~np.isnan(truth["coherence"])
                spans["true_coherence"] = np.where(has_data, coherence(arrivals), np.nan)
        elif self.header.kind == "model":
            spans["true_channel"] = spans["channel"]
            if self.antennas > 1:
                spans["true_antenna_channels"] = spans["antenna_channels"]
        if (self.folder / fmt.EMULATION).is_file():
            dtype = fmt.emulation_dtype(len(self.names))
            spans["factors"] = self._pick(fmt.EMULATION, dtype, rows)["factors"]
            # The true channel is multiplied by the emulated channel's magnitude only. The
            # simulator's record already includes the emulated phase, but has just the physical
            # path's magnitude.
            if self.has_truth:
                spans["true_channel"] = spans["true_channel"] * spans["factors"]
        if (self.folder / fmt.IDEAL).is_file():
            spans["ideal"] = self._pick(fmt.IDEAL, fmt.IDEAL_SPAN, first + np.arange(count))

    def _lines(self, name: str, kind: type[Line]) -> Iterator[Line]:
        if (self.folder / name).is_file():
            with (self.folder / name).open("rb") as file:
                while line := file.readline(_MOST_TEXT):
                    try:
                        yield msgspec.json.decode(line, type=kind)
                    except DAMAGE:
                        continue

    def _pick(self, name: str, dtype: np.dtype, rows: np.ndarray) -> np.ndarray:
        """Read the records numbered `rows` from one of the run's files, with NaN for those that the
        file lacks."""
        picked = np.full(len(rows), np.nan).astype(dtype)
        there = (rows >= 0) & (rows < self._records(name, dtype))
        if there.any():
            stored = np.memmap(self.folder / name, dtype, "r", shape=self._records(name, dtype))
            picked[there] = stored[rows[there]]
        return picked

    def _records(self, name: str, dtype: np.dtype) -> int:
        path = self.folder / name
        return path.stat().st_size // dtype.itemsize if path.is_file() else 0

    def _read(self, name: str, dtype: np.dtype, first: int, count: int) -> np.ndarray:
        count = min(count, self._records(name, dtype) - first)
        if count <= 0:
            return np.empty(0, dtype)
        with explained(InputError, f"cannot read {self.folder / name}"):
            return np.fromfile(self.folder / name, dtype, count, offset=first * dtype.itemsize)

    def read_text(self, name: str) -> bytes:
        """Read one of the run's small files, such as its header or summary, up to 1 MiB."""
        if not (path := self.folder / name).is_file():  # Opening a named pipe would hang.
            raise InputError(f"{self.folder} has no file {name}")
        with explained(InputError, f"cannot read {path}"), path.open("rb") as file:
            return file.read(_MOST_TEXT)

    def _header(self) -> fmt.Header:
        path = self.folder / fmt.HEADER
        with explained(InputError, f"{path} is damaged", caught=DAMAGE):
            fields = msgspec.json.decode(self.read_text(fmt.HEADER), type=dict[str, Any])
            if fields.get("format") not in range(1, fmt.VERSION + 1):
                raise InputError(
                    f"{path}: format {fields.get('format')!r:.20}, and this release reads formats "
                    f"1 to {fmt.VERSION}. Upgrade af-testbed"
                )
            header = msgspec.convert(fields, fmt.Header)
        if not 1 <= len(set(header.nodes)) == len(header.nodes) <= _MOST_NODES:
            raise InputError(f"{path} is damaged: it must name 1 to {_MOST_NODES} different nodes")
        if not 1 <= header.antennas <= _MOST_ANTENNAS:
            raise InputError(f"{path} is damaged: it must state 1 to {_MOST_ANTENNAS} antennas")
        return header
