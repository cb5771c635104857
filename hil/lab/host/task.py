"""A host's record of one radio's nodes in one run: their settings, their job and their statuses."""

import threading
from collections import deque
from itertools import islice

import msgspec

from hil.backends.remote.bundle import Bundle, confined, needs_of, values_of
from hil.backends.remote.orders import MOST_BYTES, News, Piece, Poll
from hil.lab.host.permissions import Permissions
from hil.process.jobs import Failure, Job
from hil.process.progress import Status
from testbed.errors import DAMAGE, InputError, MessageError, explained
from testbed.experiment import dumps, loads
from testbed.experiment.sharing import transmitter_of
from testbed.radio.uri import check_uri

_MOST_KEPT = 1000  # the most statuses that are kept for the controller; the oldest are dropped
_MOST_AT_ONCE = 100
_WISHES = ("wait", "run", "end")


class Task:
    """A host's record of one radio's nodes in one run. The main thread calls `poll`, and the
    radio's `Station` thread calls the rest."""

    def __init__(self, piece: Piece) -> None:
        self.part, self.key, self.label = piece.part, piece.part.key, piece.label
        self.job: Job | None = None  # set once the run's settings have come and are accepted
        self.wish, self.returning = "wait", False
        self.peer = b""  # the ZeroMQ identity of the fusion center's connection
        self.ended = False
        self.deaths: list[float] = []  # the times at which the node's processes died
        self._failure: Failure | None = None
        self._size, self._data = piece.size, bytearray()
        self._statuses: deque[Status] = deque(maxlen=_MOST_KEPT)
        self._count = 0
        self._lock = threading.Lock()

    def take(self, piece: Piece, radio: str, permissions: Permissions, address: str) -> None:
        """Add a piece of the run's settings. After the last piece, make the nodes' job, which uses
        `radio` and connects to `address`."""
        if self.job or piece.offset < len(self._data):  # A repeated piece is ignored.
            return
        if piece.offset > len(self._data) or piece.offset + len(piece.data) > self._size:
            raise MessageError("a piece of the run's settings came out of turn")
        self._data += piece.data
        if len(self._data) == self._size:
            data, self._data = self._data, bytearray()
            self.job = self._job(data, radio, permissions, address)

    def add(self, status: Status) -> None:
        """Queue a node's status for the controller, unless it is too large to send."""
        if len(msgspec.msgpack.encode(status)) < MOST_BYTES // 4:
            with self._lock:
                self._statuses.append(status)
                self._count += 1

    def end(self, failure: Failure | None = None) -> None:
        if not self.ended:
            self._failure, self.ended = failure, True

    def poll(self, poll: Poll) -> News:
        """Take note of whether the controller wants the node to wait, run or end, and give the
        statuses that it has not seen."""
        self.returning |= poll.returning
        # The wish only moves on from "wait" to "run" to "end", because an old Poll may arrive late.
        self.wish = max(self.wish, poll.wish, key=_WISHES.index)
        if not (self.job or self.ended):
            return News("unknown")
        ended, statuses, size = self.ended, [], 0
        with self._lock:
            first = self._count - len(self._statuses)
            seen = min(max(poll.seen, first), self._count)
            for status in islice(self._statuses, seen - first, seen - first + _MOST_AT_ONCE):
                if (size := size + len(msgspec.msgpack.encode(status))) > MOST_BYTES // 2:
                    break
                statuses.append(status)
        failure = self._failure if ended else None
        return News("ended" if ended else "alive", statuses, seen + len(statuses), failure)

    def _job(self, data: bytearray, radio: str, permissions: Permissions, address: str) -> Job:
        """Make the nodes' job from the settings that were sent. Raises InputError unless the host's
        permissions allow those settings."""
        with explained(MessageError, "the run's settings are malformed", caught=DAMAGE):
            bundle = msgspec.msgpack.decode(data, type=Bundle)
        experiment = confined(loads(bundle.experiment, "the run's settings"))
        index = self.part.radio - 1
        if experiment.uses_simulator or index >= len(experiment.nodes):
            raise InputError("the run's settings have no radio for this node")
        nodes, shared = list(experiment.nodes), transmitter_of(experiment, index)
        if shared.receives or shared.nodes[0] != index:
            raise InputError("the run's settings give this node's radio to another agent")
        for i in shared.nodes:
            if check_uri(nodes[i].radio or "").lower() != radio.lower():
                raise InputError(f"the run's settings give node {nodes[i].name} another radio")
            # The radio's URI is replaced by the host's own spelling, because URIs are compared
            # without case but a driver's module name is case-sensitive.
            nodes[i] = msgspec.structs.replace(nodes[i], radio=radio)
            permissions.require(needs_of(experiment, i), f"node {nodes[i].name}")
        if bundle.table:
            values_of(bundle.table, experiment, index)
        text = dumps(msgspec.structs.replace(experiment, nodes=tuple(nodes)))
        names = [nodes[i].name for i in shared.nodes]
        return Job(
            experiment=text,
            nodes=names,
            address=address,
            table=bundle.table,
            selftest=bundle.selftest,
        )
