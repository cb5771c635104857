"""Gathers the fusion center's frames for the log, and sets the truth beside its estimates."""

import itertools
import math

import numpy as np

from fc.estimator import FrameResult
from hil.runs.log import RunLog
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.model import Series, process_of
from testbed.recording import format as fmt
from testbed.recording.writer import FlushTimer

_NODE_FIELDS = ("channel", "channel_rate", "gains", "gain_rate", "sent_phase", "offset")
_UNKNOWN = complex(math.nan, math.nan)  # a real NaN would claim an imaginary part of zero


class FrameLog:
    def __init__(self, experiment: Experiment, log: RunLog, truth: Series | bool = True) -> None:
        """`truth` is the true series, True for the experiment's own, or False if it is unknown."""
        self._log, self._layout = log, Layout(experiment.air, len(experiment.nodes))
        known = truth and not any(node.sensor for node in experiment.nodes)
        self._truth = (process_of(experiment) if truth is True else truth) if known else None
        self._dtype = fmt.span_dtype("air", len(experiment.nodes))
        self._timer = FlushTimer(self._layout.duration)
        self._frames: list[FrameResult] = []
        self._locked, self._first = 0, True

    def add(self, result: FrameResult | None, locked: int) -> None:
        self._locked = locked
        if result and result.estimates:
            self._frames.append(result)
        if self._timer.due() or (self._first and self._frames):
            self.flush()

    def flush(self) -> None:
        frames, self._frames = self._frames, []
        spans = np.empty(len(frames), self._dtype)
        if not frames:
            self._log.add(np.empty(0, fmt.STEP), spans, math.nan, self._locked)
            return
        self._first = False
        frame, time, first, slots, estimates, mses, erased, coherence, nodes, infeasible = zip(
            *frames, strict=True
        )
        counts = [len(x) for x in estimates]
        spans["first"], spans["count"], spans["frame"], spans["time"] = first, counts, frame, time
        spans["coherence"], spans["infeasible"] = coherence, infeasible
        values = itertools.chain.from_iterable(itertools.chain.from_iterable(nodes))
        table = np.fromiter(values, complex).reshape(len(frames), self._layout.nodes, -1)
        for column, name in enumerate(_NODE_FIELDS):
            part = table[..., column]
            spans[name] = part if name in ("channel", "gains") else part.real

        layout = self._layout
        inside = (
            layout.slot_times[np.concatenate(slots)] - layout.data_time
        ) / layout.air.sample_rate
        times = np.repeat(time, counts) + inside
        if first[0] == 0:
            times[0] = 0.0  # and not a rounding error
        steps = self._log.steps_of(
            times,
            self._truth.take(first[0], sum(counts)) if self._truth else _UNKNOWN,
            np.fromiter(itertools.chain.from_iterable(estimates), complex),
            np.fromiter(itertools.chain.from_iterable(mses), float),
            np.repeat(erased, counts),
        )
        known = [x for x in coherence if not math.isnan(x)]
        self._log.add(steps, spans, sum(known) / len(known) if known else math.nan, self._locked)

    close = flush
