"""The fusion center's session for sums: it takes a program's calls, and answers with their sums."""

from contextlib import closing

from fc.sums.center import SumCenter
from fc.sums.outcome import Summed
from hil.launch.fc_role import Session
from hil.studies.sums.calls import CallSocket, ProgramOrder
from hil.studies.sums.relay import Relay
from testbed.experiment.lab import as_in_a_lab
from testbed.link.sockets import Link, Socket


class Summing(Session[Summed]):
    """The fusion center's session for sums: it takes the user's calls, and answers with their
    sums."""

    def make_hub(self) -> SumCenter:
        self._calls = self.enter_context(closing(CallSocket()))
        self._hub = SumCenter(
            as_in_a_lab(self.experiment), self.on_event, self.capture(), self.capabilities[0]
        )
        return self._hub

    def agents_link(self, link: Link, socket: Socket) -> Link:
        self._relay = Relay(link, self._hub, socket.wait)
        return self._relay

    def on_frame(self, result: Summed | None) -> None:
        if result:
            self._calls.answer(result)
        if self._hub.is_free:
            self._calls.announce(self.folder, self.notify)
            self._take_calls()

    def _take_calls(self) -> None:
        """Run orders for the nodes' programs until a sum begins, or the next frame is due."""
        # A simulated air in lockstep can wait for the user's next call. Real radios must be kept
        # locked, so there the loop only polls.
        until = self.interrupted if self.experiment.in_lockstep else lambda: True
        while True:
            if self._relay.is_busy:
                if (replies := self._relay.advance(until)) is None:
                    return
                self._calls.answer(replies)
            request = self._calls.next_request(self._hub.channels, until)
            if not isinstance(request, ProgramOrder):
                break
            self._relay.begin(request)
        if request:
            read_numbers = request.numbers if request.vectors.size else None
            self._hub.begin(request.call, request.partial, read_numbers)
