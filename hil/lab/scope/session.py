"""The fusion center's session for the scope: it sends what it sees four times a second."""

import time

from hil.lab.scope.center import ScopeCenter
from hil.launch.fc_role import Session
from hil.process.progress import Result
from testbed.experiment.lab import as_in_a_lab

_SEND_EVERY = 0.25  # s between two updates of the scope
_JOINING = 0.2  # s of air before the first update, so that a joining node is not shown missing


class Looking(Session[None]):
    """The fusion center's session for the scope. It sends the levels and the nodes' states four
    times a second."""

    real_paths = True

    def make_hub(self) -> ScopeCenter:
        self._hub = ScopeCenter(as_in_a_lab(self.experiment), self.on_event, self.capabilities[0])
        self._began, self._due = time.monotonic(), 0.0
        return self._hub

    def on_frame(self, result: None) -> None:
        now, experiment = time.monotonic(), self.experiment
        if experiment.uses_simulator and not experiment.simulator.realtime:
            # A simulated air is slowed to the wall clock, so that the view is live.
            time.sleep(max(0.0, self._began + self._hub.now - now))
        if now >= self._due and self._hub.now >= _JOINING:
            self._due = now + _SEND_EVERY
            self.notify(Result.of(self._hub.snapshot()))
