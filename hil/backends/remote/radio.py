"""The driver of a radio on a remote host, and the lease by which a controller reserves that
radio.
"""

import getpass
import os
import shlex
import statistics
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import Literal, NoReturn, Self

from msgspec.structs import replace

from hil.backends.remote.bundle import needs_of
from hil.backends.remote.client import BEFORE_OFF, HostClient, OtherVersion, Unanswered
from hil.backends.remote.orders import (
    LEASE,
    REPEAT_EVERY,
    Allowed,
    Ask,
    Done,
    Facts,
    Hold,
    Holder,
    Measure,
    Off,
    Offer,
    Release,
    TurnedOff,
    Visit,
    Visited,
)
from hil.process.threads import in_parallel
from testbed.errors import EmergencyStop, InputError, RadioBusyError, RadioError, TestbedError
from testbed.experiment import Experiment, dumps
from testbed.experiment.schema import Air, Node
from testbed.experiment.sharing import nodes_label, transmitter_of
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Driver, Info, State
from testbed.radio.drivers import driver_for
from testbed.radio.uri import OWN_DRIVER
from testbed.recording.provenance import Host

# A host that says it is busy is asked again for a while, because it cannot tell at once that its
# previous controller was killed.
_BUSY_PATIENCE = 3 * REPEAT_EVERY  # s for which a busy host is asked again

_TRIPS = 5

_holders: dict[tuple[str, str], Holder] = {}  # this process's leases, by (host, radio)


class RemoteRadio(Driver):
    """The driver of a radio on a remote `testbed host`. `address` is the radio's URI on that
    host."""

    def __init__(self, experiment: Experiment, index: int) -> None:
        """Make the driver for the radio of node `index`."""
        node, indices = experiment.nodes[index], transmitter_of(experiment, index).nodes
        assert node.radio and node.host
        names = [experiment.nodes[i].name for i in indices]
        super().__init__(node.radio, nodes_label(names))
        self.served_by, self.agents, self.node = node.host, [i + 1 for i in indices], names[0]
        self._needs = list(dict.fromkeys(needs_of(experiment, i) for i in indices))
        self._security = experiment.security
        self._neighbours = [other.name for other in experiment.nodes if other.host == node.host]
        self._last_stop: str | None = None
        self.on_stop: Callable[[], None] = lambda: None  # called after the host's emergency stop

    def known_capabilities(self) -> Capabilities:
        """Give what the radio's URI says of it. A user's own driver is loaded only on its host."""
        if OWN_DRIVER.fullmatch(self.address.strip()):
            return self.capabilities
        return driver_for(self.address, self.label, None).known_capabilities()

    def client(self) -> HostClient:
        return HostClient(self.served_by, self._security)

    @property
    def holder(self) -> Holder:
        """The identity under which this process has reserved the radio.

        It exists only inside `reserved`.
        """
        return _holders[self.served_by, self.address]

    def open(self, air: Air, gain_db: float, transmits: bool, overlap: bool) -> NoReturn:
        raise RadioError(f"{self.label}: only a node on {self.served_by} can stream on its radio")

    def identify(self) -> Info:
        with self._first_contact() as client:
            visited = client.ask(Visit(self.address, self.label, "identify"), Visited)
        return visited.info or Info("", "", "", None, self.address)

    def silence(self) -> str | None:
        return self._visit("silence").user

    def require_idle(self) -> None:
        self._visit("require_idle")

    def look(self) -> State:
        return self._visit("look").state or State(None, None, "")

    def attributes(self) -> dict[str, str]:
        return self._visit("attributes").texts

    def libraries(self) -> dict[str, str]:
        return self._visit("libraries").texts

    def transfer_times(self, air: Air, gain_db: float, transmits: bool) -> tuple[float, float]:
        nodes = (Node(name="measured", tx_gain=gain_db),)
        text = dumps(Experiment(backend="model", air=replace(air, step_rate=None), nodes=nodes))
        with self.client() as client:
            return client.ask(Measure(self.address, self.label, text), Visited).times

    def greet(self) -> tuple[Host, float]:
        """Give the host's description of itself, and the median round trip to it in seconds."""
        with self._first_contact() as client:
            # The first exchange with a host is left out of its round-trip time, because that
            # exchange includes connecting.
            host, trips = client.ask(Ask(), Facts).host, []
            for _ in range(_TRIPS):
                start = time.perf_counter()
                client.ask(Ask(), Facts)
                trips.append(time.perf_counter() - start)
        return host, statistics.median(trips)

    def require_allowed(self) -> None:
        with self._first_contact() as client:
            for needs in self._needs:
                allowed = client.ask(Offer(self.address, self.label, needs), Allowed)
        if self._last_stop is None:
            self._last_stop = allowed.last_stop

    def stop(self) -> str:
        """Send the host the emergency stop. Return the name of any process that could turn the
        radio on again."""
        try:
            with self.client() as client:
                return client.ask(Off(self.address, self.label), TurnedOff).user
        except OtherVersion:
            with HostClient(self.served_by, self._security, BEFORE_OFF) as client:
                return client.ask(Visit(self.address, self.label, "silence"), Visited).user or ""

    @contextmanager
    def _first_contact(self) -> Iterator[HostClient]:
        """Open a client for the radio's host.

        If the host does not answer, the error says how to run without its nodes.
        """
        try:
            with self.client() as client:
                yield client
        except Unanswered as error:
            options = shlex.join(x for n in self._neighbours for x in ("--set", f"nodes.{n}=null"))
            raise Unanswered(f"{error}. To go on without its nodes, add {options}") from None

    @classmethod
    @contextmanager
    def reserved(cls, radios: Sequence[Self], visit: bool) -> Iterator[None]:
        """Reserve each radio on its host, and renew the leases while the context lasts.

        With `visit` false, a radio that cannot be reached is no error, and is reserved when it
        appears.
        """
        away: list[RemoteRadio] = []

        def unless_away(radio: RemoteRadio, call: Callable[[], None]) -> None:
            try:
                call()
            except RadioError as error:
                if visit or isinstance(error, RadioBusyError):
                    raise
                away.append(radio)

        _for_each(lambda radio: unless_away(radio, radio.require_allowed), radios)
        holder, done = Holder(uuid.uuid4().hex, _who()), threading.Event()
        with ExitStack() as held:
            # Every controller takes radios in the same order, so that one of two competing
            # controllers gets them all.
            for radio in sorted(radios, key=lambda radio: (radio.served_by, radio.address)):
                client = held.enter_context(radio.client())
                if radio not in away:
                    unless_away(radio, partial(_take, client, radio._hold(holder)))
                renewer = threading.Thread(
                    target=radio._renew, args=(client, holder, done), daemon=True
                )
                renewer.start()
                held.callback(renewer.join)
                held.callback(done.set)
                _holders[radio.served_by, radio.address] = holder
                held.callback(_holders.pop, (radio.served_by, radio.address), None)
            yield

    def _hold(self, holder: Holder) -> Hold:
        return Hold(self.address, self.label, holder, self._last_stop)

    def _renew(self, client: HostClient, holder: Holder, done: threading.Event) -> None:
        """Renew the radio's lease until `done` is set, and then release the radio.

        If the host has lost the lease, as after a restart, the next renewal reserves the radio
        again.
        """
        while not done.wait(REPEAT_EVERY):
            with suppress(TestbedError):  # An unreachable host is reported elsewhere.
                try:
                    if self._last_stop is None:  # The host has never answered, so it is asked now.
                        # If the host refuses the node's settings, the radio is reserved anyway.
                        # `RemoteNode` reports the refusal later, and needs the reservation to do
                        # so.
                        with suppress(InputError):
                            offer = Offer(self.address, self.label, self._needs[0])
                            self._last_stop = client.ask(offer, Allowed, LEASE / 2).last_stop
                    client.ask(self._hold(holder), Done, LEASE / 2)
                except EmergencyStop:
                    self.on_stop()
        with suppress(TestbedError):  # If the release fails, the lease simply expires.
            client.ask(Release(self.address, self.label, holder), Done, LEASE / 2)

    def _visit(
        self, method: Literal["silence", "require_idle", "look", "attributes", "libraries"]
    ) -> Visited:
        with self.client() as client:
            return client.ask(Visit(self.address, self.label, method), Visited)


def _for_each(call: Callable[[RemoteRadio], None], radios: Sequence[RemoteRadio]) -> None:
    """Call `call` on all `radios` in parallel.

    If any fail, raise one error with all their messages.
    """
    if errors := [error for error in in_parallel(call, radios) if error]:
        raise type(errors[0])("\n".join(dict.fromkeys(map(str, errors))))


def _take(client: HostClient, hold: Hold) -> None:
    deadline = time.monotonic() + _BUSY_PATIENCE
    while time.monotonic() < deadline:
        with suppress(RadioBusyError):
            client.ask(hold, Done)
            return
        time.sleep(REPEAT_EVERY)
    client.ask(hold, Done)


def _who() -> str:
    user = "someone"
    with suppress(KeyError, OSError):  # The name stays "someone" if the user has none.
        user = ascii(getpass.getuser())[1:-1][:100]
    since = datetime.now().astimezone().isoformat(" ", "seconds")
    return f"{user}@{Host.here().name} (process {os.getpid()}, since {since})"
