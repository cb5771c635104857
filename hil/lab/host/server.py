"""A host's main thread, which forwards the nodes' packets and so must never wait for anything
else.
"""

import queue
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress

import zmq

import testbed
from hil.backends.remote import orders
from hil.backends.remote.orders import (
    REPEAT_EVERY,
    Allowed,
    Answer,
    Ask,
    Done,
    Facts,
    Hold,
    News,
    Off,
    Offer,
    Order,
    Piece,
    Poll,
    Working,
)
from hil.lab.host.installed import InstalledCode
from hil.lab.host.log import log
from hil.lab.host.permissions import Permissions
from hil.lab.host.station import Station, Work
from hil.process.jobs import Failure
from hil.process.progress import Interrupted
from hil.process.threads import prompt_interpreter
from testbed.errors import (
    EmergencyStop,
    InputError,
    MessageError,
    RadioBusyError,
    RunError,
    TestbedError,
)
from testbed.inputs.text import shown
from testbed.link.access import Keys
from testbed.link.messages import MAX_BYTES_TO_NODE
from testbed.link.sockets import Socket, wait_for_any
from testbed.radio.drivers import driver_for
from testbed.radio.uri import check_uri
from testbed.recording.provenance import Host

_MOST_PENDING = 64  # the most orders that may wait for the host's radios
_FIRST_VISITS = 8.0  # s that a starting host waits for its radios to be turned off
_TO_END = 5.0  # s that the host's radios get to shut down
_LOG_EVERY = 5.0  # the fewest seconds between log lines about malformed messages
_LONGEST_REASON = 4000  # the most characters of an error message that a controller is sent

Caller = tuple[bytes, int]  # a controller's ZeroMQ identity, and the number of its order


def serve(
    address: str,
    keys: Keys | None,
    radios: Sequence[str],
    permissions: Permissions,
    listening: Callable[[str], None],
    interrupted: Interrupted,
) -> None:
    """Run `testbed host`: serve the radios until `interrupted`. `listening` is called with the
    address once their transmitters are off."""
    uris = [check_uri(uri) for uri in radios]
    if len({uri.lower() for uri in uris}) < len(uris):
        raise InputError("--radio names one radio twice")
    drivers = [driver_for(uri, "", None) for uri in uris]
    with ExitStack() as stack:
        # The host's port is bound first, so that a host that is started twice fails before it
        # touches a radio.
        port = Socket(zmq.ROUTER, orders.MOST_BYTES).bind(address, keys)
        server = stack.enter_context(closing(_Server(port, permissions)))
        for uri, driver in zip(uris, drivers, strict=True):
            server.stations[uri.lower()] = Station(driver, uri, permissions)
        deadline = time.monotonic() + _FIRST_VISITS
        for station in server.stations.values():
            station.silenced.wait(max(0.0, deadline - time.monotonic()))
        listening(port.address)
        with prompt_interpreter():
            while not interrupted():
                server.turn()


class _Server:
    """A host's main loop, which answers the controllers' orders and forwards the nodes' packets."""

    def __init__(self, port: Socket, permissions: Permissions) -> None:
        self.stations: dict[str, Station] = {}
        self._port, self._permissions, self._host = port, permissions, Host.here()
        port.on_refusal = lambda reason: log.info("turned a controller away: %s", reason)
        self._code = InstalledCode()
        self._pending: set[Caller] = set()
        self._answers: queue.SimpleQueue[tuple[Caller, Answer]] = queue.SimpleQueue()
        # A radio's thread writes to `_wake_writer` to wake the main thread when an answer is ready.
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._next_log = 0.0

    def turn(self) -> None:
        """Wait briefly for messages, and then pass on the nodes' packets and answer the
        controllers' orders."""
        stations = self.stations.values()
        wait_for_any([self._port, self._wake_reader, *(station.link for station in stations)], 0.1)
        for peer, data in self._port.receive():
            if packet := orders.unwrapped(data):
                self._to_node(peer, *packet)
            else:
                self._hear(peer, data)
        for station in stations:
            for peer, data in station.link.receive():
                if (task := station.task) and task.peer:
                    self._port.send(task.peer, orders.wrapped(task.key, peer, data))
        while not self._answers.empty():
            self._wake_reader.recv(1)
            caller, answer = self._answers.get()
            self._pending.discard(caller)
            self._answer(caller, answer)

    def close(self) -> None:
        self._port.close(linger=False)
        deadline = time.monotonic() + _TO_END
        for station in self.stations.values():
            station.stop()
        for station in self.stations.values():
            station.join(deadline)
        self._wake_reader.close()
        self._wake_writer.close()

    def _to_node(self, tunnel: bytes, key: bytes, peer: bytes, data: bytes) -> None:
        for station in self.stations.values():
            if (task := station.task) and task.key == key:
                task.peer, station.heard = tunnel, time.monotonic()
                if peer and len(data) <= MAX_BYTES_TO_NODE:
                    station.link.send(peer, data)

    def _hear(self, peer: bytes, data: bytes) -> None:
        try:
            envelope = orders.envelope_of(data)
        except MessageError as error:
            if time.monotonic() >= self._next_log:
                self._next_log = time.monotonic() + _LOG_EVERY
                log.info("dropped %s", error)
            return
        caller = (peer, envelope.number)

        def first_answer() -> Answer:
            if envelope.version != testbed.__version__:
                with suppress(MessageError):
                    if isinstance(order := envelope.opened(Order), Off):
                        return self._obey(caller, order)
                raise RunError(f"this host runs version {testbed.__version__} of af-testbed")
            return self._obey(caller, envelope.opened(Order))

        self._answer(caller, _outcome(first_answer))

    def _obey(self, caller: Caller, order: Order) -> Answer:
        held = [(x, holder) for x in self.stations.values() if (holder := x.holder)]
        who = held[0][1].who if held else None
        if isinstance(order, Ask):
            return Facts(self._host, who)
        station, now = self._station(order.radio, order.label), time.monotonic()
        if isinstance(order, Offer):
            self._permissions.require(order.needs, order.label, station.capabilities)
            # The installed code is checked only between runs, because reading every source file
            # would delay the packets.
            if who is None:
                self._code.require_unchanged()
            return Allowed(station.last_stop)
        if isinstance(order, Off) and caller not in self._pending:
            station.note_stop()
        if isinstance(order, Piece) and order.offset == 0:
            # The installed code is checked before each run, because it may be upgraded in the
            # middle of a sweep.
            self._code.require_unchanged()
        if isinstance(order, Poll):
            return self._poll(station, order)
        if isinstance(order, Hold):
            if station.is_stopped_for(order):
                raise EmergencyStop("`testbed off` has stopped it")
            if others := [x for x, holder in held if holder != order.holder]:
                if all(now - other.heard > 2 * REPEAT_EVERY for other in others):
                    return Working()  # The caller waits, as the other's lease is about to expire.
                raise RadioBusyError(f"it is in use by {who}, and serves one run at a time")
            station.holder, station.heard, who = order.holder, now, None
            if station.held:
                return Done()
        return self._hand_on(caller, station, order, who)

    def _station(self, radio: str, label: str) -> Station:
        with suppress(InputError, KeyError):
            return self.stations[check_uri(radio).lower()]
        listed = ", ".join(station.uri for station in self.stations.values())
        raise InputError(
            f"{label}: the radio {shown(radio)} is not listed on this host, which has {listed}. "
            "Name it as the host does, or add it there with --radio"
        )

    def _poll(self, station: Station, poll: Poll) -> News:
        task = station.task
        if poll.part == station.stopped_part:
            return News("ended")
        if task is None or task.part != poll.part:
            return News("unknown")
        wish, news = task.wish, task.poll(poll)
        if task.wish != wish:
            station.submit()
        return news

    def _hand_on(
        self,
        caller: Caller,
        station: Station,
        order: Work,
        who: str | None,
    ) -> Working:
        def work() -> None:
            answer = _outcome(lambda: station.obey(order, who))
            self._answers.put((caller, answer))
            with suppress(OSError):  # The wake-up fails if the host is ending.
                self._wake_writer.send(b"!")

        if caller not in self._pending:
            if len(self._pending) >= _MOST_PENDING and not isinstance(order, Off):
                raise RunError("it has too many orders waiting; try again")
            self._pending.add(caller)
            station.submit(work)
        return Working()

    def _answer(self, caller: Caller, answer: Answer) -> None:
        try:
            data = orders.sealed(caller[1], answer)
        # An answer that cannot be encoded, such as one from a user's driver, is sent as an error.
        except (TypeError, ValueError, OverflowError):
            data = orders.sealed(caller[1], Failure.of(RunError(ascii(answer)[:_LONGEST_REASON])))
        self._port.send(caller[0], data)


def _outcome(work: Callable[[], Answer]) -> Answer:
    """Give the answer of `work`, or a Failure for any exception, so that no order can end the
    host."""
    try:
        return work()
    except Exception as error:
        known = error if isinstance(error, TestbedError) else RunError(repr(error))
        failure = Failure.of(known)
        return Failure(failure.kind, failure.message[:_LONGEST_REASON])
