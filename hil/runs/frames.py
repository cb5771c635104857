"""Gathers the fusion center's frames into records for the log."""

import itertools
import math

import numpy as np

from fc.estimator import FrameResult
from fc.kalman import Filtered, Measurement
from hil.runs.log import RunLog
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.recording import format as fmt
from testbed.recording.writer import FlushTimer

_FRAME_FIELDS = ("frame", "time", "coherence", "infeasible", "energy", "delay", "sent_variance")
_NODE_FIELDS = ("channel", "channel_rate", "gains", "gain_rate", "sent_phase", "offset")


class FrameLog:
    def __init__(self, experiment: Experiment, log: RunLog) -> None:
        self._log, self._layout = log, Layout(experiment.air, len(experiment.nodes))
        self._dtype = fmt.span_dtype("air", len(experiment.nodes))
        self._timer = FlushTimer(self._layout.duration)
        self._frames: list[FrameResult] = []
        self._locked, self._first = 0, True

    def add(self, result: FrameResult | None, locked: int) -> None:
        self._locked = locked
        if result and len(result.slots):
            self._frames.append(result)
        if self._timer.due() or (self._first and self._frames):
            self.flush()

    def flush(self) -> None:
        frames, self._frames, layout = self._frames, [], self._layout
        if not frames:
            self._log.progress(self._locked)
            return
        self._first = False
        column = dict(zip(FrameResult._fields, zip(*frames, strict=True), strict=True))
        spans = np.empty(len(frames), self._dtype)
        spans["first"], spans["count"] = column["first_step"], [len(x) for x in column["slots"]]
        for name in _FRAME_FIELDS:
            spans[name] = column[name]
        values = itertools.chain.from_iterable(itertools.chain.from_iterable(column["nodes"]))
        table = np.fromiter(values, complex).reshape(len(frames), layout.nodes, -1)
        for name, part in zip(_NODE_FIELDS, np.moveaxis(table, -1, 0), strict=True):
            spans[name] = part if name in ("channel", "gains") else part.real

        inside = layout.instants[np.concatenate(column["slots"])] - layout.data_time
        times = np.repeat(column["time"], spans["count"]) + inside / layout.air.sample_rate
        if spans["first"][0] == 0:
            times[0] = 0.0  # and not a rounding error
        measurement = Measurement(*map(np.concatenate, zip(*column["measurement"], strict=True)))
        filtered = Filtered(*map(np.concatenate, zip(*column["filtered"], strict=True)))
        known = [x for x in column["coherence"] if not math.isnan(x)]
        coherence = sum(known) / len(known) if known else math.nan
        erased = measurement.gain == 0
        self._log.add(times, measurement, filtered, erased, spans, coherence, self._locked)

    close = flush
