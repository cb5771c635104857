"""Carries a bench's orders to the nodes' programs, and their replies back, beside the commands."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import suppress
from typing import Any

import numpy as np

from fc.hub import Hub
from hil.launch.program_process import ProgramProcess
from hil.process.progress import Interrupted
from hil.studies.sums.calls import ProgramOrder, Replies, Request
from testbed.errors import MessageError
from testbed.link import programs
from testbed.link.programs import PART, PEER_SUFFIX, Failed, Part, Receipt
from testbed.link.sockets import Link, Packet

_REPEAT_AFTER = 0.2  # wall-clock s without progress before an order's parts are sent again
# Between these two numbers of an order's parts are sent to a node before it has to confirm them.
_LEAST_BURST, _MOST_BURST = 2, 16
_MOST_PARTS = 64  # the most unconfirmed parts of an order, for all nodes together
# A burst of an order's parts delays the commands behind it. So bursts shrink if one is confirmed
# later than this many seconds of air, or than four frames.
_SLOW_BURST = 0.02
_PARTIAL_AFTER = 0.5  # s of air without a word from a node, after which `partial` leaves it out
_HOLD = 5.0  # s of the wall clock for which an air in lockstep waits for a node that says nothing


class Delivery:
    """One order on its way to one node's program, and the reply on its way back."""

    def __init__(self, serial: int, order: bytes, most_burst: int, slow: float) -> None:
        """Prepare to send `order` in bursts of at most `most_burst` parts. Each burst should be
        confirmed within `slow` seconds of air."""
        self.reply: bytes | None = None  # the program's reply, once all of it has come
        self._serial, self._order, self._most_burst, self._slow = serial, order, most_burst, slow
        self._burst, self._burst_began = _LEAST_BURST, 0.0
        self._sent = self._confirmed = 0  # bytes of the order sent, and confirmed
        self._so_far = bytearray()  # the bytes of the reply that have come so far
        self._repeat_at = -math.inf

    def due(self, wall: float, air: float) -> Iterator[Part]:
        """Give the parts to send at these readings of the wall clock and the air's clock."""
        if wall < self._repeat_at:
            return
        size, first = len(self._order), self._confirmed
        self._sent = min(first + self._burst * PART, size)
        self._repeat_at, self._burst_began = wall + _REPEAT_AFTER, air
        # Once the whole order is confirmed, an empty part asks for the reply.
        for at in range(first, self._sent, PART) or [size]:
            yield Part(self._serial, size, at, self._order[at : at + PART], len(self._so_far))

    def take(self, receipt: Receipt, air: float) -> None:
        """Take a node's Receipt: note how much of the order it has, adapt the burst's length, and
        collect the reply."""
        if receipt.serial != self._serial:
            return
        if receipt.has_of_order > self._confirmed:
            self._confirmed = min(receipt.has_of_order, len(self._order))
            if self._sent <= self._confirmed < len(self._order):
                is_slow = air - self._burst_began > self._slow
                burst = self._burst // 2 if is_slow else self._burst + 2
                self._burst = max(min(burst, self._most_burst), _LEAST_BURST)
                self._repeat_at = -math.inf
        if receipt.data and receipt.offset == len(self._so_far):
            self._so_far += receipt.data
            self._repeat_at = -math.inf
            if len(self._so_far) >= receipt.size:
                self.reply = bytes(self._so_far)


class Relay:
    """Wraps the fusion center's Link. It carries orders to the nodes' programs, collects their
    replies, and passes all other messages on to the hub."""

    def __init__(self, link: Link, hub: Hub[Any], wait: Callable[[float], object]) -> None:
        """Wrap `link`. `wait(seconds)` must return when a message has come, or after that time."""
        self.send = link.send
        self._link, self._hub, self._wait = link, hub, wait
        self._for_hub: list[Packet] = []
        self._order: ProgramOrder | None = None
        self._serial, self._replies = 0, Replies()
        # `_deliveries` holds each node's index and its Delivery, by the program's peer.
        self._deliveries: dict[bytes, tuple[int, Delivery]] = {}
        # `_heard` holds the wall time and the air time at which each node's program last answered.
        self._heard: dict[int, tuple[float, float]] = {}

    @property
    def is_busy(self) -> bool:
        return self._order is not None

    def receive(self) -> list[Packet]:
        self._sort_mail()
        packets, self._for_hub = self._for_hub, []
        return packets

    def begin(self, order: ProgramOrder) -> None:
        self._order, self._serial, self._replies = order, self._serial + 1, {}
        self._deliveries = {}
        self._heard = dict.fromkeys(order.nodes, (time.monotonic(), self._hub.now))

    def advance(self, until: Interrupted) -> Replies | None:
        """Send the current order's parts, and give the programs' replies once all have come or are
        given up.

        Gives None when `until` is true, and when only nodes that are away are still awaited, so
        that the air can go on.
        """
        assert self._order
        while True:
            awaited = [node for node in self._order.nodes if node not in self._replies]
            are_working = [self._attend(self._order, node) for node in awaited]
            if len(self._replies) == len(self._order.nodes):
                self._order, self._deliveries = None, {}
                return self._replies
            if until() or not any(are_working):
                return None
            self._wait(_REPEAT_AFTER / 4)
            self._sort_mail()

    def _attend(self, order: ProgramOrder, node: int) -> bool:
        """Send a node what is due, or give it up. Gives whether it is still there and answering."""
        member, air, wall = self._hub.roster.members[node], self._hub.now, time.monotonic()
        patience, is_away = self._hub.experiment.fc.lock_timeout, member.lost or not member.peer
        if is_away and order.partial and air - member.last_heard > _PARTIAL_AFTER:
            self._replies[node] = programs.encode(Failed("it is away"))
        elif air - self._heard[node][1] > patience:
            reason = f"it has not answered for {patience:g} s of air (fc.lock_timeout)"
            self._replies[node] = programs.encode(Failed(reason))
        elif member.peer and not is_away:
            # A node that was restarted has a new connection, and so gets the whole order again.
            peer = member.peer + PEER_SUFFIX
            if peer not in self._deliveries:
                slow = max(_SLOW_BURST, 4 * self._hub.receiver.layout.duration)
                burst = min(_MOST_BURST, _MOST_PARTS // len(order.nodes))
                self._deliveries[peer] = node, Delivery(self._serial, order.encoded, burst, slow)
            for part in self._deliveries[peer][1].due(wall, air):
                self.send(peer, programs.encode(part))
            return wall - self._heard[node][0] < _HOLD
        return False

    def _sort_mail(self) -> None:
        for peer, data in self._link.receive():
            if not peer.endswith(PEER_SUFFIX):
                self._for_hub.append((peer, data))
            elif peer in self._deliveries:
                node, delivery = self._deliveries[peer]
                self._heard[node] = (time.monotonic(), self._hub.now)
                with suppress(MessageError):
                    delivery.take(programs.decode(data, Receipt), self._hub.now)
                if delivery.reply is not None:
                    self._replies.setdefault(node, delivery.reply)


def run_here(
    order: ProgramOrder, running: dict[int, ProgramProcess], stop: Interrupted
) -> Replies | None:
    """Give an order to the nodes' programs directly, as `model` does for lack of a link. Gives
    their replies, or None if `stop` comes first."""
    replies = {node: running[node].submit([order.encoded]) for node in order.nodes}
    while futures.wait(replies.values(), timeout=0.1).not_done:
        if stop():
            return None
    return {node: reply.result() for node, reply in replies.items()}


def with_vectors(request: Request, running: dict[int, ProgramProcess]) -> Request:
    """Give the request with the programs' vectors, if it has none. Only `model` collects them."""
    if request.vectors.size:
        return request
    call = request.call
    vectors = np.zeros((len(call.sizes), call.count), np.float32)
    for node in np.flatnonzero(call.sizes).tolist():
        vectors[node] = np.frombuffer(running[node].vector(call.number), "<f4")
    return request._replace(vectors=vectors)
