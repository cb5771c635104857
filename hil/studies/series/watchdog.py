"""Watches an unattended run of a series, and ends it if it loses a node or stops making
progress.
"""

import math
import time

from hil.process.progress import (
    FUSION_CENTER,
    Compiling,
    Interrupted,
    Notice,
    Progress,
    Status,
    Timing,
)
from testbed.experiment import Experiment
from testbed.payload import payload_of
from testbed.recording.format import Event, EventKind, OnEvent

# A run is ended after this many seconds without progress, plus its `fc.connect_timeout`.
_STALL = 60.0
# A run may go this many seconds without progress while it compiles, while it is being scored, or
# between a trial's sums.
_LONG = 600.0
# The time between two of the watchdog's polls counts as at most this many seconds without progress.
# A longer gap means that Ctrl-Z had suspended the run.
_LONGEST_LOOK = 1.0


class Watchdog:
    """Ends a run that has lost a node, or makes no progress.

    Give the run `listen` as its listener, and `should_stop` as its `interrupted`. Without a
    watchdog, a run would go on without the node, or wait for ever for a policy that hangs.
    """

    def __init__(self, experiment: Experiment, interrupted: Interrupted, warn: OnEvent) -> None:
        """Set up the watch over one run. `warn` is called with each of the run's warnings."""
        self.fault = ""  # why the watchdog ended the run; empty if it has not
        self._interrupted, self._warn = interrupted, warn
        self._has_faults = experiment.uses_simulator and bool(experiment.simulator.faults)
        # A run on `model` has no time limit, because it reports progress only after a batch of
        # steps, which may take a slow solver very long.
        self._patience = (
            _STALL + experiment.fc.connect_timeout if experiment.has_samples else math.inf
        )
        # A run of sums gets a longer time limit, because the user's trial may compute for long
        # between sums.
        if not payload_of(experiment).is_tracked:
            self._patience = max(self._patience, _LONG)
        self._idle, self._looked = 0.0, time.monotonic()
        self._is_scoring = False  # whether the run's steps are done
        self._since = ""  # the latest warning since the last progress; it may explain a stall

    def listen(self, who: str, status: Status) -> None:
        """Take a status from the run's process `who`, and note progress, warnings and losses."""
        # Once the watchdog has decided to end the run, later statuses are ignored, since they only
        # follow from the same fault.
        if self.fault:
            return
        if isinstance(status, Progress):
            self._idle, self._since = 0.0, ""
        elif isinstance(status, Compiling):
            self._patience = max(self._patience, _LONG)
        elif isinstance(status, Timing) and who == FUSION_CENTER:
            self._patience, self._idle, self._is_scoring = max(self._patience, _LONG), 0.0, True
        elif isinstance(status, Notice) and _is_loss(status.event) and not self._has_faults:
            node, text = status.event.node, status.event.text
            name = f"node {node}" if node else "the fusion center's radio"
            self.fault = f"{name} was lost during the run: {text}"
        elif isinstance(status, Notice) and status.event.is_warning:
            self._since = status.event.message
            self._warn(status.event)

    def should_stop(self) -> bool:
        """Whether the run must end: it was interrupted, has lost a node, or has stalled."""
        before, self._looked = self._looked, time.monotonic()
        self._idle += min(self._looked - before, _LONGEST_LOOK)
        if self._idle > self._patience and not self.fault:
            if self._is_scoring:
                # Scoring that takes too long is stopped, which ends a user's metric that hangs. The
                # run does not count as failed, so its other figures are kept.
                return True
            cause = f": {self._since}" if self._since else ""
            self.fault = f"the run made no progress for {self._patience:g} s{cause}"
        return self._interrupted() or bool(self.fault)


def _is_loss(event: Event) -> bool:
    """Whether `event` says that the run has lost a node or a radio.

    A node that leaves before step 0 does not count, since it may come back.
    """
    if event.kind == EventKind.LOST:
        return event.time is not None
    return event.kind in (EventKind.RADIO, EventKind.KILLED)
