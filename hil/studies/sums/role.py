"""The fusion center's session for sums: it takes a program's calls, and answers with their sums."""

from contextlib import closing

from fc.sums.center import SumCenter
from fc.sums.outcome import Summed
from hil.launch.fc_role import Session
from hil.studies.sums.calls import CallSocket
from testbed.experiment.lab import as_in_a_lab


class Summing(Session[Summed]):
    def make_hub(self) -> SumCenter:
        self._calls = self.enter_context(closing(CallSocket()))
        self._hub = SumCenter(
            as_in_a_lab(self.experiment), self.on_event, self.capture(), self.capabilities[0]
        )
        return self._hub

    def on_frame(self, result: Summed | None) -> None:
        if result:
            self._calls.answer(result)
        if self._hub.is_free:
            self._calls.announce(self.folder, self.notify)
            # An air in lockstep waits for the next call. Real radios must be kept locked.
            until = self.interrupted if self.experiment.in_lockstep else lambda: True
            if request := self._calls.next_request(self._hub.channels, until):
                self._hub.begin(request.call, request.partial, request.numbers)
