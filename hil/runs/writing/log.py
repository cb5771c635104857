"""Writes a run's steps as they come, and tells the terminal and the feed how it is going."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fc.access import access_of
from fc.estimation.filtering import Filter
from fc.kalman import Filtered, Measurement
from hil.process.progress import Notice, Notify, Progress
from hil.runs.feed import STEP, Feed
from hil.runs.news import Newsreader
from hil.runs.writing.monitor import Monitor
from hil.runs.writing.sensed import LiveReadings
from testbed.arrays import Flags, Ints, Real
from testbed.experiment import Experiment
from testbed.inputs.recorded import in_model_units, table_notes, table_of
from testbed.link.messages import Sensed
from testbed.model import Recorded, Series, process_of
from testbed.recording import format as fmt
from testbed.recording.erasure import Erasure
from testbed.recording.format import Event, EventKind
from testbed.recording.provenance import Radio
from testbed.recording.writer import Appender

# An unknown theta is NaN in both parts, because a real NaN would claim an imaginary part of zero.
_UNKNOWN = complex(math.nan, math.nan)


class Reference(NamedTuple):
    """The true process and the sensors' readings, which are logged beside the estimates for
    scoring. The fusion center never sees them."""

    theta: Series | None = None  # the true process, in the model's units
    readings: Series | None = None  # the sensors' readings [steps, nodes], in their own units
    # `origins(first, count)` gives the logger's time and line for each of those steps, as records
    # of `format.origins_dtype`.
    origins: Callable[[int, int], np.ndarray] | None = None


def reference_of(experiment: Experiment) -> Reference:
    """Give the true process and the readings against which a run is scored. This opens any table
    that the experiment names, so do not pass an experiment from someone else's run directory."""
    if experiment.process.readings and (table := table_of(experiment)):
        truth = process_of(experiment) if experiment.process.source else None
        return Reference(truth, Recorded(table.values), partial(_origins, Recorded(table.origins)))
    if experiment.has_samples and any(node.sensor for node in experiment.nodes):
        return Reference(
            None, LiveReadings(experiment), partial(_no_origins, len(experiment.nodes))
        )
    return Reference(process_of(experiment))


def _no_origins(nodes: int, first: int, count: int) -> np.ndarray:
    """Give `count` records of the logger's time and line, all NaN, because a live sensor's readings
    come from no logger's file.
    """
    return np.full(count, np.nan).astype(fmt.origins_dtype(nodes))


def _origins(table: Series, first: int, count: int) -> np.ndarray:
    rows = np.ascontiguousarray(table.take(first, count).real)
    return rows.view(fmt.origins_dtype(rows.shape[1] - 1))[:, 0]


class RunLog:
    """Writes a run's steps and events to its directory, and publishes its progress and live
    feed."""

    def __init__(
        self,
        experiment: Experiment,
        folder: Path,
        notify: Notify,
        feed: bool = True,
        reference: Reference | None = None,
    ) -> None:
        """Open the log files in `folder`. Without a `reference`, the truth is the experiment's own
        process or table."""
        self._experiment, self._notify = experiment, notify
        self._reference = reference or reference_of(experiment)
        self._monitor, readings = Monitor(experiment), self._reference.readings
        self._live = readings if isinstance(readings, LiveReadings) else None
        self._wired = Filter(experiment) if self._reference.readings else None
        self._news = Newsreader(folder) if feed else None
        self._feed = Feed(experiment, self._news) if feed else None
        self._steps, self._spans = Appender(folder / fmt.STEPS), Appender(folder / fmt.SPANS)
        self._readings = Appender(folder / fmt.READINGS) if self._wired else None
        self._origins = Appender(folder / fmt.ORIGINS) if self._reference.origins else None
        self._erasures = Appender(folder / fmt.ERASURES)
        self._antennas = Appender(folder / fmt.ANTENNAS) if experiment.fc.antennas > 1 else None
        self._count, self._error, self._expected = 0, 0.0, 0.0
        if self._feed:
            self.event(Event.of(EventKind.FEED, self._feed.address))
        if reference is None:
            summaries, warnings = table_notes(experiment)
            for text in summaries:
                self.event(Event.of(EventKind.TABLE, text))
            for text in warnings:
                self.warn("table", text)

    def event(self, event: Event) -> None:
        """Report an event to the run's log, and to those who watch the live feed."""
        self._monitor.note(event)
        if self._news:
            self._news.add(event)
        self._notify(Notice(event))

    def note_radio(self, radio: Radio | None) -> None:
        """Mark the live feed as simulated, if an agent's `radio` reports that it is simulated."""
        if self._feed and radio and radio.simulated:
            self._feed.simulated = True

    def warn(self, code: str, text: str) -> None:
        self.event(Event.warning(code, text))

    def sensed(self, node: int, message: Sensed) -> None:
        """Keep the readings that a node's live sensor has reported, until their steps are
        logged.
        """
        if self._live:
            self._live.add(node, message)

    def has_subscribers(self) -> bool:
        return self._feed is not None and self._feed.has_subscribers()

    def stream(self, first: int, times: Real, filtered: Filtered, erased: Flags) -> None:
        """Send the steps from number `first` on to the feed's subscribers at once.

        The steps are not logged until they are also passed to `add`.
        """
        assert self._feed
        self._feed.stream(first, self._records(STEP, times, filtered, erased))

    def add_antennas(self, records: np.ndarray) -> None:
        """Log each antenna's channels and the combiner's weights, for the frames whose steps `add`
        is about to log. `records` has one record of `format.antennas_dtype` for each frame.
        """
        assert self._antennas
        self._antennas.write(records)

    def add(
        self,
        times: Real,
        measurement: Measurement,
        filtered: Filtered,
        causes: Ints,
        cuts: Real,
        spans: np.ndarray,
        coherence: float,
        locked: int,
    ) -> None:
        """Log the next steps, at least one, and the `spans` that they lie in. The values are in the
        model's units.

        `causes` [steps] are values of Erasure, as bytes. `cuts` [steps, nodes] are the shares by
        which the nodes lowered their gains, and NaN where they sent no data.
        """
        process, first, truth = self._experiment.process, self._count, self._reference.theta
        theta = truth.take(first, len(times)) if truth else np.full(len(times), _UNKNOWN)
        steps = self._records(fmt.STEP, times, filtered, causes != 0)
        steps["theta"], steps["surprise"] = process.mean + process.scale * theta, filtered.nis
        steps["received"], steps["effective_gain"] = measurement.received, measurement.gain
        steps["noise_variance"] = measurement.noise + measurement.drift
        readings = self._log_readings(first, len(times))
        self._erasures.write(causes)
        # The spans (stretches of steps with the same gains) are written before their steps, so that
        # every step on the disk has its span.
        self._spans.write(spans)
        self._steps.write(steps)

        self._count += len(steps)
        self._error += float(np.sum(abs(steps["estimate"] - steps["theta"]) ** 2))
        self._expected += float(steps["expected_mse"].sum())
        if self._feed:
            counts = np.bincount(causes[causes != 0])
            cause = Erasure(int(counts.argmax())).name.lower() if len(counts) else ""
            self._feed.publish(steps, self._count, coherence, spans["channel"][-1], readings, cause)
        self.progress(locked, coherence)
        self._advise()
        for event in self._monitor.add(float(times[-1]), theta, filtered, causes, cuts, spans):
            self.event(event)

    def progress(self, locked: int, coherence: float = math.nan) -> None:
        """Report the run's progress so far: its steps, locked nodes, coherence and MSE."""
        if self._feed:
            self._feed.send_events()
        count = self._count or math.nan
        coherent, mse, expected = (
            x if math.isfinite(x) else None
            for x in (coherence, self._error / count, self._expected / count)
        )
        self._notify(Progress(self._count, locked, coherent, mse, expected, self._experiment.steps))

    def close(self) -> None:
        self._advise(final=True)
        for event in self._monitor.verdict():
            self.event(event)
        logs = (self._erasures, self._steps, self._spans, self._readings, self._origins)
        for part in (*logs, self._antennas, self._feed):
            if part:
                part.close()

    def _advise(self, final: bool = False) -> None:
        if self._live and (text := self._live.advice(final)):
            self._monitor.explained.add(Erasure.NO_READINGS)
            self.warn("slow_sensor", text)

    def _records(
        self, dtype: np.dtype, times: Real, filtered: Filtered, erased: Flags
    ) -> np.ndarray:
        """Make the records of some steps, of type `dtype`, with the time, the erasure flag, the
        estimate and the expected MSE filled in.

        The values are in the readings' units.
        """
        process, steps = self._experiment.process, np.empty(len(times), dtype)
        steps["time"], steps["erased"] = times, erased
        steps["estimate"] = process.mean + process.scale * filtered.estimates
        steps["expected_mse"] = process.scale**2 * filtered.mses
        return steps

    def _log_readings(self, first: int, count: int) -> np.ndarray | None:
        """Log the readings of `count` steps from step `first`, with the estimates that a Kalman
        filter would have made from them over a perfect wired link.

        Give the logged records, or None for a run without readings.
        """
        if not (self._reference.readings and self._wired and self._readings):
            return None
        experiment = self._experiment
        records = np.empty(count, fmt.readings_dtype(len(experiment.nodes)))
        records["readings"] = self._reference.readings.take(first, count)
        wired = self._wired(
            access_of(experiment).wired(in_model_units(experiment, records["readings"]))
        )
        records["wired"] = experiment.process.mean + experiment.process.scale * wired.estimates
        self._readings.write(records)
        if self._origins and self._reference.origins:
            self._origins.write(self._reference.origins(first, count))
        return records
