"""Advances the simulated air, paced by the wall clock.

Air time never runs ahead of the wall clock. With `simulator.realtime` the air never waits, so the
stream of a late client slips. Otherwise it waits, for up to `patience` seconds, until every
transmitting client has filled its queue and every receiving client is waiting for a block. That is
the state in which a fast enough host keeps a real radio.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from hil.sim.faults import FC, ScheduledFault
from hil.sim.radio import SimRadio
from hil.sim.settings import usb_times
from testbed.arrays import Real
from testbed.experiment import Experiment

if TYPE_CHECKING:
    from hil.sim.air import Medium

PATIENCE = 0.4  # wall-clock s that the simulated air waits for a late client
_TICK = 0.008  # the most seconds by which the simulated air advances at a time
_PAUSE = 5e-5  # s of pause between the air's steps in real time, to let clients get its lock
# In real time the simulator catches up a lag behind the wall clock of up to this many seconds. A
# longer lag is written off.
_MOST_LAG = 0.04
_MOST_CATCH_UP = 0.02  # the most seconds of waiting that the air makes up for by running faster
_FIRST_PATIENCE = 0.05  # wall-clock s to wait for a client that has not yet kept up with the air


class Unplugged(Exception):
    """Raised when a simulated radio has been unplugged, or the stream in use has been closed."""


@dataclass(eq=False)
class Client:
    """One use of a simulated radio that the air may have to wait for: a stream, or a read or write
    of an attribute.
    """

    radio: SimRadio
    transmits: bool = False
    # `away_since` is the wall time since which the air has awaited this client's next call, or None
    # if it awaits none.
    away_since: float | None = None
    woken_at: float = 0.0  # the air time at which the client's last call returned
    overdue: float = 0.0  # s by which the simulator's last answer to the client was late
    steady: bool = False  # whether the client has shown that it can keep up with the air
    ended: bool = False
    due: Callable[[], float] | None = None  # gives the air time that the client waits for
    woken: threading.Event = field(default_factory=threading.Event)

    def holds_up(self, target: float, strictly: bool) -> bool:
        """Whether the air must wait for the client's next call before advancing to `target`."""
        if self.away_since is None:
            return False
        if strictly or not self.transmits:
            return True
        # The air waits for a transmitting client only once half of its queue has played, which lets
        # the transmitters work in parallel.
        return target > (self.woken_at + self.radio.time(self.radio.tx.end)) / 2

    def end(self) -> None:
        self.ended, self.due = True, None
        self.woken.set()

    def deadline(self, patience: float) -> float:
        """Give the wall time at which the air stops waiting for this client's next call."""
        wait = patience if self.steady else min(patience, _FIRST_PATIENCE)
        return (self.away_since or 0.0) + wait


class Pacer:
    """The thread that advances the air, and the methods with which clients' threads wait for it."""

    def __init__(
        self, experiment: Experiment, patience: float = PATIENCE, air: "Medium | None" = None
    ):
        if air is None:
            # The simulator is imported only here, because it loads numba, which a node's host does
            # not have.
            from hil.sim.air import Medium

            air = Medium(experiment)
        self.air = air
        self.radios = self.air.radios
        self.now = 0.0  # the air time in seconds that has been simulated
        self.on_tick: Callable[[float], None] = lambda now: None
        # `clocks` [radios] holds the air time that each radio's client has reached. It is set only
        # when the clients are the testbed's own agents.
        self.clocks: Real | None = None
        self._patience = 0.0 if experiment.simulator.realtime else patience
        self._attribute_time, self._block_time = usb_times(experiment.simulator)
        self._usb_free: dict[SimRadio, float] = {}  # the air time at which each radio's USB is free
        self._tx: dict[SimRadio, Client] = {}
        self._rx: dict[SimRadio, Client] = {}
        self._exchanges: set[Client] = set()
        self._unplugged: set[SimRadio] = set()
        self._lock = threading.Condition()
        self._closed = False
        self._epoch = time.monotonic()  # the wall time of air time 0; waiting moves it later
        self._thread = threading.Thread(target=self._run, name="air", daemon=True)

    def start(self) -> None:
        self._epoch = time.monotonic()
        self._thread.start()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for radio in self.radios:
                self._disconnect(radio)
        if self._thread.is_alive():
            self._thread.join()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self) -> None:
        with self._lock:
            while not self._closed:
                pause = self._advance()
                self._lock.wait(pause)

    def _advance(self) -> float:
        """Advance the air if it may advance, and return the seconds to wait before the next try."""
        streams, wall = [*self._tx.values(), *self._rx.values()], time.monotonic()
        dues = {client: client.due() for client in (*streams, *self._exchanges) if client.due}
        target = min([self.now + _TICK, *dues.values()])
        if self._patience:
            to_receiver = any(dues.get(client) == target for client in self._rx.values())
            strictly = to_receiver or self._block_time > 0
            deadlines = [
                client.deadline(self._patience)
                for client in streams
                if client.holds_up(target, strictly) and self._is_running(client.radio)
            ]
            if (grace := max(deadlines, default=wall) - wall) > 0:
                return grace
            if not deadlines and any(client.steady for client in streams):
                # While the clients keep up, air time is allowed to fall behind the wall clock, and
                # at most `most` seconds of waiting are made up by running faster. After a client
                # has missed its deadline, the air makes up the whole wait.
                most = 0.0 if self._attribute_time or self._block_time else _MOST_CATCH_UP
                self._epoch = max(self._epoch, wall - max(self.now + most, target))
        elif wall - self._epoch - self.now > _MOST_LAG:
            # If the simulator itself falls behind, air time is set back, so that its clients are
            # not made late.
            self._epoch = wall - self.now
        if target > wall - self._epoch + 1e-9:
            return target - (wall - self._epoch)
        self.now = max(self.now, target)
        self._apply_faults()
        for radio in self._rx:
            self.air.capture(radio, self.now)
        self.air.forget(self.now)
        self.on_tick(self.now)
        woken = [client for client, due in dues.items() if due <= self.now]
        for client in woken:
            client.due, client.away_since, client.woken_at = None, time.monotonic(), self.now
        self._publish_clocks()
        for client in woken:
            client.woken.set()
        return 0.0 if self._patience else _PAUSE

    def _is_running(self, radio: SimRadio) -> bool:
        """Whether a radio's client is free to make its next call. It is not while it reads or
        writes an attribute, or while the radio hangs.

        The air must not wait for such a client, because that client is waiting for the air.
        """
        in_exchange = any(client.radio is radio and client.due for client in self._exchanges)
        return not (in_exchange or self._fault(radio, "radio-hangs"))

    def _publish_clocks(self) -> None:
        if self.clocks is not None:
            for index, radio in enumerate(self.radios):
                client = self._tx.get(radio) if index != FC else None
                at_work = client and client.away_since is not None
                self.clocks[index] = client.woken_at if client and at_work else self.now

    def _let_go(self, client: Client, awaited: bool = True) -> None:
        """Record that a client's call returns at once, without waiting for the air."""
        client.away_since, client.woken_at = time.monotonic() if awaited else None, self.now
        self._publish_clocks()

    def _wait(self, client: Client, due: Callable[[], float]) -> None:
        """Wait until the air has been simulated up to the time that `due` gives."""
        with self._lock:
            if not client.ended:
                client.woken.clear()
                client.due, client.away_since, client.steady = due, None, True
                self._lock.notify()
        client.woken.wait()
        if client.ended:
            raise Unplugged(client.radio.name)

    def _wait_until(self, client: Client, due: float) -> None:
        """Wait until the air time `due`.

        In real time the wall clock decides when that is, even if the simulator has fallen behind.
        """
        if self._patience:
            self._wait(client, lambda: due)
            return
        client.woken.clear()
        if not client.ended:
            client.woken.wait(max(0.0, self._epoch + due - time.monotonic()))
        if client.ended:
            raise Unplugged(client.radio.name)

    def _apply_faults(self) -> None:
        self.air.plan(self.now)
        self.air.announce(self.now)
        for index, radio in enumerate(self.radios if self.air.faults else []):
            if not self.air.in_force(index, self.now, "radio-unplugged"):
                if radio in self._unplugged:
                    self._unplugged.remove(radio)
                    radio.configure(self.now, tx_on=radio.boot_settings.tx_on)
            elif radio not in self._unplugged:
                self._settle()
                self._unplugged.add(radio)
                radio.reboot(self.now)
                radio.configure(self.now, tx_on=False)
                self._disconnect(radio)

    def _settle(self) -> None:
        """Make all samples up to now, so that a change of settings affects only later ones."""
        for radio in self._rx:
            self.air.capture(radio, self.now, partly=True)

    def time(self) -> float:
        """Give the present air time in seconds.

        In real time it follows the wall clock, and so may be ahead of the samples that have been
        made.
        """
        return self.now if self._patience else max(self.now, time.monotonic() - self._epoch)

    def _index(self, radio: SimRadio) -> int:
        return math.ceil(radio.index(self.time()) - 1e-3)

    def _fault(self, radio: SimRadio, kind: str, transmits: bool = False) -> ScheduledFault | None:
        """Give the injected fault of this `kind` that is now in force on a radio, or None.

        On a shared radio, `transmits` asks about its nodes and not the fusion center.
        """
        if not self.air.faults:
            return None
        agents = [number for number, each in enumerate(self.radios) if each is radio]
        return self.air.in_force(agents[-1] if transmits else agents[0], self.time(), kind)

    def _check(self, radio: SimRadio) -> None:
        if self._closed or radio in self._unplugged:
            raise Unplugged(radio.name)

    def _client(self, streams: dict[SimRadio, Client], radio: SimRadio) -> Client:
        if radio not in streams:
            raise Unplugged(radio.name)
        return streams[radio]

    def _end(self, streams: dict[SimRadio, Client], radio: SimRadio) -> None:
        if client := streams.pop(radio, None):
            client.end()
        self._lock.notify()

    def _disconnect(self, radio: SimRadio) -> None:
        self._end(self._tx, radio)
        self._end(self._rx, radio)
        for client in self._exchanges:
            if client.radio is radio:
                client.end()
