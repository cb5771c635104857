"""Watches a run that nobody attends, and ends it once it no longer measures its point."""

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

_STALL = 60.0  # s without progress, on top of the time for which a run may wait for its radio
_LONG = 600.0  # s for compiling on a small host, for scoring a run, or between a trial's calls
# The most seconds that one gap between two polls counts as idle. A longer gap means that Ctrl-Z had
# suspended the run.
_LONGEST_LOOK = 1.0


class Watchdog:
    """Ends a run that has lost a node, or makes no progress.

    Give the run `listen` as its listener, and `should_stop` as its `interrupted`. Left to itself, a
    run would go on without the node, and wait for ever for a policy that hangs.
    """

    def __init__(self, experiment: Experiment, interrupted: Interrupted, warn: OnEvent) -> None:
        """Set up the watch over one run. `warn` is called with each of the run's warnings."""
        self.fault = ""  # why the watchdog ended the run; empty if it has not
        self._interrupted, self._warn = interrupted, warn
        self._has_faults = experiment.uses_simulator and bool(experiment.simulator.faults)
        # `model` reports only after a batch of steps, which a slow solver may take long over.
        self._patience = (
            _STALL + experiment.fc.connect_timeout if experiment.has_samples else math.inf
        )
        if not payload_of(experiment).is_tracked:  # A trial may compute for long between its sums.
            self._patience = max(self._patience, _LONG)
        self._idle, self._looked = 0.0, time.monotonic()
        self._is_scoring = False  # whether the run's steps are done
        self._since = ""  # the latest warning since the last progress, which may explain a stall

    def listen(self, who: str, status: Status) -> None:
        """Take a status from the run's process `who`, and note progress, warnings and losses."""
        # The run is being ended, so any later warning is only a consequence of that.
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
                # A user's metric that runs for this long is stopped. The other figures are kept.
                return True
            cause = f": {self._since}" if self._since else ""
            self.fault = f"the run made no progress for {self._patience:g} s{cause}"
        return self._interrupted() or bool(self.fault)


def _is_loss(event: Event) -> bool:
    """Whether the run has lost a node or a radio. A node that leaves before step 0 may return."""
    if event.kind == EventKind.LOST:
        return event.time is not None
    return event.kind in (EventKind.RADIO, EventKind.KILLED)
