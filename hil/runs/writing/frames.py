"""Gathers the fusion center's frames into records for the log."""

import math

import numpy as np

from fc.estimation.steps import NODE_RESULT, FrameResult
from fc.kalman import Filtered, Measurement
from hil.runs.writing.log import RunLog
from testbed.arrays import Ints, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.recording import format as fmt
from testbed.recording.erasure import Erasure
from testbed.recording.writer import FlushTimer

_LIKE_A_SLIP = (Erasure.INTERFERENCE, Erasure.PILOTS_DISAGREE, Erasure.LOST_LOCK, Erasure.CLIPPING)
# A slip (lost or inserted samples) is recognised at most this many frames after it happened.
_RECOGNISED_WITHIN = 6
_FLAGGED_WITHIN = 0.25  # s after a node loses its lock in which its underflow report may still come
_FRAME_FIELDS = ("frame", "time", "coherence", "infeasible", "energy", "delay", "sent_variance")
_NODE_FIELDS = ("channel", "channel_rate", "gains", "gain_rate", "sent_phase", "offset")


class FrameLog:
    """Gathers the fusion center's frame results, and writes them to the RunLog in batches. Frames
    that a slip turns out to have erased are relabelled first."""

    def __init__(self, experiment: Experiment, log: RunLog) -> None:
        self._log, self._layout = log, Layout(experiment.air, len(experiment.nodes))
        self._dtype = fmt.span_dtype("air", len(experiment.nodes))
        self._timer = FlushTimer(self._layout.duration)
        self._frames: list[FrameResult] = []
        self._locked, self._first = 0, True
        # Asking the feed for new subscribers costs a system call, so it is asked only in `flush`.
        self._has_subscribers = False
        # `_episode` counts the latest consecutive erased frames that a slip (lost or inserted
        # samples) may have caused. `_suspects` counts those that are not written yet, because their
        # cause may still be changed to "slip".
        self._episode = self._suspects = 0
        # `_dropped` gives, for each node that has lost its lock, the index in `_frames` at which
        # that happened.
        self._dropped: dict[str | None, int] = {}
        self._waiting = 0  # frames to put off writing, in case a node reports an underflow
        self._misplaced = 0  # how many more frames count as slips if erased, after an underflow

    def event(self, event: fmt.Event) -> None:
        """Log an event.

        If it reports a node's underflow, the frames that were erased since that node lost its lock
        get "slip" as their cause.
        """
        self._log.event(event)
        if event.kind == fmt.EventKind.DROPPED:
            if not self._dropped:
                self._waiting = math.ceil(_FLAGGED_WITHIN / self._layout.duration)
            self._dropped[event.node] = len(self._frames)
        elif event.kind == fmt.EventKind.LOCKED:
            self._dropped.pop(event.node, None)
        elif event.kind == fmt.EventKind.UNDERFLOW and event.node in self._dropped:
            since = self._dropped.pop(event.node)
            self._frames[since:] = map(_as_a_slip, self._frames[since:])
            self._misplaced = _RECOGNISED_WITHIN

    def add(self, result: FrameResult | None, locked: int) -> None:
        """Take the fusion center's result for one frame, or None, and the number of locked nodes.

        The buffered frames are written when a write is due.
        """
        self._locked = locked
        if result and self._misplaced:
            result, self._misplaced = _as_a_slip(result), self._misplaced - 1
        if result and len(result.slots):
            self._add(result)
            if self._has_subscribers:
                times = self._times(result.first_step, result.time, result.slots)
                erased = (result.measurement.gain == 0) | result.erased
                self._log.stream(result.first_step, times, result.filtered, erased)
        self._waiting = max(self._waiting - 1, 0) if self._dropped else 0
        if self._suspects or self._waiting:
            return
        if self._timer.due() or (self._first and self._frames):
            self.flush()

    def _add(self, result: FrameResult) -> None:
        """Buffer a frame's result.

        If a slip erased the frame, the erased frames just before it get the same cause, because a
        slip is recognised only some frames after it began.
        """
        if result.erasure is Erasure.SLIP:
            since = len(self._frames) - self._suspects
            self._frames[since:] = map(_as_a_slip, self._frames[since:])
        self._frames.append(result)
        self._episode = self._episode + 1 if result.erasure in _LIKE_A_SLIP else 0
        self._suspects = self._episode if self._episode <= _RECOGNISED_WITHIN else 0

    def flush(self) -> None:
        """Write the buffered frames to the log."""
        frames, self._frames, layout = self._frames, [], self._layout
        self._dropped.clear()
        self._has_subscribers = self._log.has_subscribers()
        if not frames:
            self._log.progress(self._locked)
            return
        self._first = False
        column = dict(zip(FrameResult._fields, zip(*frames, strict=True), strict=True))
        spans = np.empty(len(frames), self._dtype)
        spans["first"], spans["count"] = column["first_step"], [len(x) for x in column["slots"]]
        for name in _FRAME_FIELDS:
            spans[name] = column[name]
        # The nodes' records are joined as bytes, since NumPy is slow to compare the types of many
        # structured arrays.
        nodes = np.frombuffer(b"".join([x.tobytes() for x in column["nodes"]]), NODE_RESULT)
        nodes = nodes.reshape(len(frames), layout.nodes)
        for name in _NODE_FIELDS:
            spans[name] = nodes[name]

        middles = np.repeat(column["time"], spans["count"])
        times = self._times(frames[0].first_step, middles, np.concatenate(column["slots"]))
        measurement = Measurement(*map(np.concatenate, zip(*column["measurement"], strict=True)))
        filtered = Filtered(*map(np.concatenate, zip(*column["filtered"], strict=True)))
        known = [x for x in column["coherence"] if not math.isnan(x)]
        coherence = sum(known) / len(known) if known else math.nan
        causes = np.repeat(np.array(column["erasure"], np.uint8), spans["count"])
        causes[(causes == Erasure.NONE) & (measurement.gain == 0)] = Erasure.NO_READINGS
        cuts = np.repeat(nodes["cut"], spans["count"], axis=0)
        if frames[0].antennas is not None:
            both = np.array(column["antennas"])
            records = np.empty(len(frames), fmt.antennas_dtype(layout.nodes, both.shape[2]))
            records["channels"], records["combiners"] = both[:, 0], both[:, 1]
            self._log.add_antennas(records)
        self._log.add(times, measurement, filtered, causes, cuts, spans, coherence, self._locked)

    close = flush

    def _times(self, first: int, middles: Real | float, slots: Ints) -> Real:
        """Give the air times in seconds of the steps from number `first` on.

        `slots` are the steps' slots in their frames, and `middles` the times of the middle of those
        frames' data.
        """
        layout = self._layout
        times = middles + (layout.instants[slots] - layout.data_time) / layout.air.sample_rate
        if first == 0:
            times[0] = 0.0  # Step 0 is at exactly 0 s, with no rounding error.
        return times


def _as_a_slip(frame: FrameResult) -> FrameResult:
    return frame._replace(erasure=Erasure.SLIP) if frame.erasure in _LIKE_A_SLIP else frame
