"""Which peer is which node: admits them, turns impostors away, and notices silence."""

from dataclasses import dataclass

from testbed.experiment import Experiment
from testbed.link.messages import REPORT_EVERY, Hello, agreed_settings
from testbed.recording.provenance import Origin

_LOST_AFTER = 0.3  # seconds without a message, after which a node counts as lost
_MOST_WAITING = 64  # the most connections that may wait for a node name that is still in use


@dataclass
class Member:
    """What the fusion center knows of one node's connection."""

    peer: bytes | None = None
    first_heard: float | None = None  # when the node first connected, in seconds of air time
    last_heard: float = 0.0
    lost: bool = False
    origin: Origin | None = None
    round_trip: float = 0.0  # seconds from the last request to search until the node's answer came


class Roster:
    """Keeps track of which connection is which node.

    `members` has a Member for each node, in the experiment's order. Times are in seconds of air
    time.
    """

    def __init__(self, experiment: Experiment, frame_duration: float) -> None:
        self.members = [Member() for _ in experiment.nodes]
        # `new_origins` holds the host and radio that each node has newly reported, until the
        # harness takes them for the run's provenance.
        self.new_origins: dict[int, Origin] = {}
        self._settings = {name: agreed_settings(experiment, name) for name in experiment.names}
        self._lost_after = max(_LOST_AFTER, 1.5 * REPORT_EVERY * frame_duration)
        # No node can have been silent for too long before the time `_safe_until`, so the check for
        # lost nodes is skipped until then.
        self._safe_until = 0.0
        self._nodes: dict[bytes, int] = {}
        self._waiting: dict[bytes, float] = {}  # when each peer first asked for a name in use

    def heard(self, peer: bytes, now: float) -> int | None:
        """Note a message from `peer`, and give its node's number if it has been admitted."""
        node = self._nodes.get(peer)
        if node is not None:
            self.members[node].last_heard = now
        return node

    def admit(self, peer: bytes, hello: Hello, now: float) -> int | str | None:
        """Decide on a peer that has introduced itself with `hello`.

        Gives its node number if it is admitted, a text with the reason if it is refused, or None if
        it must ask again.
        """
        names = list(self._settings)
        if hello.name not in names:
            return f"the fusion center's experiment has no node named {hello.name!r}"
        differences = [
            f"{key} is {theirs}, but {ours} at the fusion center"
            for key, ours in self._settings[hello.name].items()
            if (theirs := hello.settings.get(key, "unset")) != ours
        ]
        if differences:
            return f"its settings differ: {'; '.join(differences)}"
        node = names.index(hello.name)
        member = self.members[node]
        if member.peer is not None and not member.lost:
            # A peer that asks for a name in use must wait, because the node with that name may just
            # have been killed. The peer is refused only if that node goes on sending messages.
            if len(self._waiting) >= _MOST_WAITING and peer not in self._waiting:
                self._waiting.pop(next(iter(self._waiting)))
            if member.last_heard > self._waiting.setdefault(peer, now) + self._lost_after:
                del self._waiting[peer]
                return f"the name {hello.name!r} is taken by a node that is running"
            return None
        self._waiting.pop(peer, None)
        self._nodes.pop(member.peer or b"", None)
        self._nodes[peer] = node
        first = now if member.first_heard is None else member.first_heard
        self.members[node] = Member(peer, first, now)
        self.note_origin(node, hello)
        return node

    def note_origin(self, node: int, hello: Hello) -> None:
        """Record which host and radio a node uses. The node says so whenever it opens a radio."""
        if hello.origin and hello.origin != self.members[node].origin:
            self.members[node].origin = self.new_origins[node] = hello.origin

    def newly_lost(self, now: float) -> list[int]:
        """Mark as lost the nodes that have been silent for too long, and give their numbers."""
        lost: list[int] = []
        if now <= self._safe_until:
            return lost
        for node, member in enumerate(self.members):
            if member.peer and not member.lost and now - member.last_heard > self._lost_after:
                member.lost = True
                lost.append(node)
        heard = [member.last_heard for member in self.members if member.peer and not member.lost]
        self._safe_until = min(heard, default=now) + self._lost_after * 0.99
        return lost
