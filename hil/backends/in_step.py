"""Delays the link's messages by a fixed air time on `virtual`, where the air waits for its clients.

The messages go through ZeroMQ, whose delay is in wall-clock time and grows on a busy machine. So
each message is stamped with the air time at which it is due, and counted in memory that the run's
processes share. A receiver waits for every counted message, and passes on the ones that are due.
"""

import struct
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hil.sim.faults import FC
from testbed.errors import RunError, explained
from testbed.link.sockets import Packet, Socket

_FILE = ".in-step"  # the file in the run directory that backs the agents' shared clocks
_ENVELOPE = struct.Struct("<8sIdd")  # a header: mark, sender's radio, message number, time due
_MARK = b"in step:"
# A message that is known to have been sent is awaited for this many seconds of the wall clock,
# since its sender may have died.
_GIVE_UP = 1.0


class SharedClocks:
    """Each agent's air time and message counts, in memory that a run's processes share.

    Each array is [radios], with the fusion center first.
    """

    def __init__(self, folder: Path, radios: int, create: bool = False) -> None:
        table = np.memmap(folder / _FILE, float, "w+" if create else "r+", shape=(3, radios))
        rows = np.asarray(table)
        self.times = rows[0]  # each agent's air time in seconds
        self.sent_to = rows[1]  # how many messages the fusion center has sent to each node
        self.sent_by = rows[2]  # how many messages each node has sent to the fusion center

    @classmethod
    def find(cls, folder: str, radios: int) -> "SharedClocks | None":
        """Open the shared clocks in a run directory, or give None if the run has none."""
        return cls(Path(folder), radios) if folder and (Path(folder) / _FILE).exists() else None


@contextmanager
def shared_clocks(folder: Path, radios: int) -> Iterator[SharedClocks]:
    """Create the file of the agents' shared clocks, and remove it when the context ends.

    Enter the context before any agent starts.
    """
    try:
        with explained(RunError, f"cannot write in {folder}"):
            clocks = SharedClocks(folder, radios, create=True)
        yield clocks
    finally:
        (folder / _FILE).unlink(missing_ok=True)


class InStepLink:
    """A Link on which each message takes `delay` seconds of air."""

    def __init__(self, socket: Socket, clocks: SharedClocks, radio: int, delay: float) -> None:
        self._socket, self._clocks, self._radio, self._delay = socket, clocks, radio, delay
        self._radios: dict[bytes, int] = {}  # each known peer's radio number
        self._arrived: dict[int, float] = {}  # the number of the newest message, for each node
        # `_held` keeps each peer's messages that are not yet due, as (air time when due, data).
        self._held: dict[bytes, deque[tuple[float, bytes]]] = {}

    def send(self, peer: bytes, data: bytes) -> None:
        clocks, at_fc = self._clocks, self._radio == FC
        node = self._radios.get(peer) if at_fc else self._radio
        if node is None:  # A message to a peer whose radio is unknown is sent with no delay.
            self._socket.send(peer, data)
            return
        counts, due = clocks.sent_to if at_fc else clocks.sent_by, self._now() + self._delay
        self._socket.send(peer, _ENVELOPE.pack(_MARK, self._radio, counts[node] + 1, due) + data)
        counts[node] += 1

    def receive(self) -> list[Packet]:
        counts = self._clocks.sent_by if self._radio == FC else self._clocks.sent_to
        now, sent = self._now(), counts.tolist()
        packets = self._collect()
        while late := [node for node, number in self._arrived.items() if number < sent[node]]:
            if not self._socket.wait(_GIVE_UP):
                for node in late:
                    del self._arrived[node]
            packets += self._collect()
        for peer, held in self._held.items():
            while held and held[0][0] <= now:
                packets.append((peer, held.popleft()[1]))
        return packets

    def _now(self) -> float:
        return float(self._clocks.times[self._radio])

    def _collect(self) -> list[Packet]:
        """Read the socket.

        Keep the messages that carry a due time until then, and give all the others.
        """
        strangers = []
        for peer, data in self._socket.receive():
            if data.startswith(_MARK) and len(data) >= _ENVELOPE.size:
                _, sender, number, due = _ENVELOPE.unpack_from(data)
                if sender < len(self._clocks.times):
                    self._radios[peer] = sender
                    self._arrived[self._radio or sender] = number
                    self._held.setdefault(peer, deque()).append((due, data[_ENVELOPE.size :]))
                    continue
            strangers.append((peer, data))
        return strangers
