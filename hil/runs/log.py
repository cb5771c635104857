"""Writes a run's steps as they come, and tells the terminal and the feed how it is going."""

import math
from pathlib import Path

import numpy as np

from hil.launch.jobs import Notice, Progress, Say
from hil.runs.feed import Feed
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.recording.writer import Appender, EventLog


class RunLog:
    def __init__(self, experiment: Experiment, folder: Path, say: Say, feed: bool = True) -> None:
        self._process, self._say = experiment.process, say
        self._feed = Feed(experiment) if feed else None
        self._steps, self._spans = Appender(folder / fmt.STEPS), Appender(folder / fmt.SPANS)
        self._events = EventLog(folder)
        self._count, self._error, self._expected = 0, 0.0, 0.0
        if self._feed:
            self.event(fmt.Event(None, "feed", None, self._feed.address))

    def event(self, event: fmt.Event) -> None:
        self._events.add(event)
        self._say(Notice(event))

    def steps_of(
        self,
        time: Real,
        theta: Complex | complex,
        estimate: Complex,
        mse: Real,
        erased: np.ndarray | bool,
    ) -> np.ndarray:
        """Records of the step log, in the readings' units, from arrays in the model's."""
        mean, scale = self._process.mean, self._process.scale
        steps = np.empty(len(time), fmt.STEP)
        steps["time"], steps["erased"], steps["expected_mse"] = time, erased, mse * scale**2
        steps["theta"], steps["estimate"] = mean + scale * theta, mean + scale * estimate
        return steps

    def add(self, steps: np.ndarray, spans: np.ndarray, coherence: float, locked: int) -> None:
        self._spans.write(spans)  # first, so that a step on the disk always has its span
        self._steps.write(steps)
        self._count += len(steps)
        self._error += float(np.sum(abs(steps["estimate"] - steps["theta"]) ** 2))
        self._expected += float(steps["expected_mse"].sum())
        if self._feed and len(steps):
            self._feed.publish(steps, self._count, coherence, spans["channel"][-1])
        count = self._count or math.nan
        figures = [
            x if math.isfinite(x) else None
            for x in (coherence, self._error / count, self._expected / count)
        ]
        self._say(Progress(self._count, locked, *figures))

    def close(self) -> None:
        for part in (self._steps, self._spans, self._events, self._feed):
            if part:
                part.close()
