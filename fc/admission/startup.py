"""Gives up on a run whose nodes do not all lock, and says which and why."""

from fc.admission.roster import Roster
from fc.receiver.bursts import look_back
from fc.receiver.receiver import Receiver
from testbed.errors import RunError
from testbed.experiment import Experiment
from testbed.recording.format import Event, EventKind

# Clipping is blamed for a failure to lock if over this share of recent frames clip.
_OFTEN_CLIPPED = 0.05
_SETBACKS = (
    EventKind.DROPPED,
    EventKind.NOT_LOCKED,
    EventKind.IGNORED,
    EventKind.REFUSED,
    EventKind.RADIO,
    EventKind.LOST,
)


class StartupWatch:
    """Watches the nodes join, and ends the run if one has not locked in time."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        # `_setbacks` holds each node's latest event that may explain why it has not locked.
        self._setbacks: dict[str | None, Event] = {}

    def note(self, event: Event) -> None:
        """Remember an event that may explain why a node does not lock."""
        if event.kind in _SETBACKS:
            self._setbacks[event.node] = event

    def check(self, now: float, roster: Roster, receiver: Receiver) -> None:
        """Raise RunError if the time for all nodes to connect and lock has run out.

        `now` is in seconds of air time.
        """
        fc, members = self._experiment.fc, roster.members
        arrivals = [m.first_heard for m in members if m.first_heard is not None]
        everyone = len(arrivals) == len(members)
        if now <= (max(arrivals) + fc.lock_timeout if everyone else fc.connect_timeout):
            return
        late = (~receiver.locks.locked).nonzero()[0].tolist()
        late = [i for i in late if not receiver.locks.table["ever_locked"][i]] or late
        lines = [self.why(i, roster, receiver) for i in late]
        limit = "lock_timeout" if everyone else "connect_timeout"
        if not lines:
            remedy = "Run `testbed check`"
            if receiver.clipped > _OFTEN_CLIPPED:
                remedy = f"That is because the receiver clips. {receiver.clipping.remedy()}"
            lines = [f"the nodes keep losing their locks. {remedy}"]
        raise RunError(
            f"not every node locked within {getattr(fc, limit):g} s of air (fc.{limit}):\n  "
            + "\n  ".join(lines)
        )

    def why(self, node: int, roster: Roster, receiver: Receiver) -> str:
        """One line with the likeliest reason why a node has not locked, and the remedy."""
        name = self._experiment.names[node]
        setback, longest = self._setbacks.get(name), 2 * look_back(self._experiment.air.sample_rate)
        if roster.members[node].first_heard is None:
            reason = "it never connected. Start it, and check fc.listen and its keys"
            if setback:
                reason = f"it was turned away: {setback.text}"
        elif (trip := roster.members[node].round_trip) > longest:
            reason = (
                f"the link is too slow. A message takes {trip * 1e3:.0f} ms to the node and back, "
                f"and the loop needs under {longest * 1e3:.0f} ms. Use a faster network, or in "
                "the simulator a lower simulator.allowance"
            )
        elif receiver.clipped > _OFTEN_CLIPPED:
            reason = f"the receiver clips. {receiver.clipping.remedy()}"
        elif setback:
            text = setback.text.removeprefix(f"node {name}: ")
            reason = f"{text}. `testbed check` measures its signal and its clock"
        else:
            reason = (
                "it is connected, but its bursts were not heard: the signal is too weak. Raise its "
                "tx_gain or fc.rx_gain, and check its antenna or cable"
            )
        return f"node {name}: {reason}"
