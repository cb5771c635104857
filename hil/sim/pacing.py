"""Moves the air on against the wall clock.

Air time never runs ahead of the wall clock. In real time it never waits, so a late client slips.
Otherwise it waits, up to `patience`, until every streaming transmitter has filled its queue and
every receiver is waiting for a block: the state that a prompt host keeps a real radio in.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from hil.sim.faults import ScheduledFault
from hil.sim.radio import SimRadio
from testbed.arrays import Real
from testbed.experiment import Experiment

if TYPE_CHECKING:
    from hil.sim.air import Medium

PATIENCE = 0.4  # s
_TICK = 0.008  # s: the longest step of air time
_BREATH = 5e-5  # s between steps in real time, for the clients to get at the lock
_MOST_LAG = 0.04  # s that the making of samples may fall behind in real time
_MOST_CATCH_UP = 0.02  # s of waiting that the air makes good by running faster
_FIRST_PATIENCE = 0.05  # s, for a stream that has yet to show that it keeps up


class Unplugged(Exception):
    """The radio, or the buffer that was being used, is gone."""


@dataclass(eq=False)
class Client:
    """One connection that is using a radio: a stream, or an exchange of an attribute."""

    radio: SimRadio
    transmits: bool = False
    away_since: float | None = None  # wall time since when the air has been waiting for it
    woken_at: float = 0.0  # air time
    overdue: float = 0.0  # s by which the simulator's last answer to it was late
    steady: bool = False  # it has had to wait for the air
    ended: bool = False
    due: Callable[[], float] | None = None  # the air time that it is waiting for
    woken: threading.Event = field(default_factory=threading.Event)

    def holds_up(self, target: float, strictly: bool) -> bool:
        """Whether the air must hear from it before moving on to the air time `target`."""
        if self.away_since is None:
            return False
        if strictly or not self.transmits:
            return True
        # Transmitters may work side by side, while their queues are well filled.
        return target > (self.woken_at + self.radio.time(self.radio.tx.end)) / 2

    def end(self) -> None:
        self.ended, self.due = True, None
        self.woken.set()

    def deadline(self, patience: float) -> float:
        """The wall time at which the air goes on without it."""
        wait = patience if self.steady else min(patience, _FIRST_PATIENCE)
        return (self.away_since or 0.0) + wait


class Pacer:
    """The air's thread, and the waits that clients' threads make on it."""

    def __init__(
        self, experiment: Experiment, patience: float = PATIENCE, air: "Medium | None" = None
    ):
        if air is None:
            from hil.sim.air import Medium  # it loads the compiler, which a node must do without

            air = Medium(experiment)
        self.air = air
        self.radios = self.air.radios
        self.now = 0.0  # s of air
        self.on_tick: Callable[[float], None] = lambda now: None
        # If the clients are our own agents: [radios], kept at the air time of each one's client.
        self.clocks: Real | None = None
        self._patience = 0.0 if experiment.simulator.realtime else patience
        self._attribute_time, self._block_time = experiment.usb_times
        self._usb_free: dict[SimRadio, float] = {}  # air time
        self._tx: dict[SimRadio, Client] = {}
        self._rx: dict[SimRadio, Client] = {}
        self._exchanges: set[Client] = set()
        self._unplugged: set[SimRadio] = set()
        self._lock = threading.Condition()
        self._closed = False
        self._epoch = time.monotonic()  # the wall time of air time zero, moved on by each wait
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
        """Move the air on if it may move, and give the wall time to wait before trying again."""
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
                # Waiting is made good, but not the time of a client that was given up on.
                most = 0.0 if self._attribute_time or self._block_time else _MOST_CATCH_UP
                self._epoch = max(self._epoch, wall - max(self.now + most, target))
        elif wall - self._epoch - self.now > _MOST_LAG:
            self._epoch = wall - self.now  # the simulator's own slowness is no client's fault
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
        return 0.0 if self._patience else _BREATH

    def _is_running(self, radio: SimRadio) -> bool:
        """False while a radio's client may be held up by the air itself, outside its stream."""
        in_exchange = any(client.radio is radio and client.due for client in self._exchanges)
        return not (in_exchange or self._fault(radio, "radio-hangs"))

    def _publish_clocks(self) -> None:
        if self.clocks is not None:
            for index, radio in enumerate(self.radios):
                client = self._tx.get(radio)
                at_work = client and client.away_since is not None
                self.clocks[index] = client.woken_at if client and at_work else self.now

    def _let_go(self, client: Client, awaited: bool = True) -> None:
        """A call returns without having waited."""
        client.away_since, client.woken_at = time.monotonic() if awaited else None, self.now
        self._publish_clocks()

    def _wait(self, client: Client, due: Callable[[], float]) -> None:
        """Until the air has been made up to the time that `due` gives."""
        with self._lock:
            if not client.ended:
                client.woken.clear()
                client.due, client.away_since, client.steady = due, None, True
                self._lock.notify()
        client.woken.wait()
        if client.ended:
            raise Unplugged(client.radio.name)

    def _wait_until(self, client: Client, due: float) -> None:
        """Until that time. In real time it comes however far behind the making of samples is."""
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
                    radio.configure(self.now, tx_on=True)
            elif radio not in self._unplugged:
                self._settle()
                self._unplugged.add(radio)
                radio.reboot(self.now)
                radio.configure(self.now, tx_on=False)
                self._disconnect(radio)

    def _settle(self) -> None:
        """Capture all that is on the air so far, since a change must not reach into the past."""
        for radio in self._rx:
            self.air.capture(radio, self.now, partly=True)

    def time(self) -> float:
        """The air time, which in real time is ahead of the samples that have been made."""
        return self.now if self._patience else max(self.now, time.monotonic() - self._epoch)

    def _index(self, radio: SimRadio) -> int:
        return math.ceil(radio.index(self.time()) - 1e-3)

    def _fault(self, radio: SimRadio, kind: str) -> ScheduledFault | None:
        if not self.air.faults:
            return None
        return self.air.in_force(self.radios.index(radio), self.time(), kind)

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
