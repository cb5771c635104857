"""Runs the air in lockstep with the agents, so that a busy machine changes only a run's speed.

An agent's clock is the air time at which its last call returned. A call that returns at time t is
answered only when no other agent can still do anything that would matter before t. The agents can
still work in parallel, because the link has a delay in each direction.
"""

import math
import selectors
import socket
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from hil.backends.loopback.stations import RadioCalls, Station
from hil.backends.loopback.wire import (
    AHEAD,
    TAKEN,
    Op,
    Reply,
    Request,
    Wire,
    serve_on,
    shortcut_for,
)
from hil.sim.air import Medium
from hil.sim.faults import FC
from hil.sim.kernels import load_dac
from testbed.experiment.sharing import transmitters

_STUCK_AFTER = 60.0  # s of the wall clock after which the simulated air gives up on a stuck node

Lifecycle = Callable[[str, int], None]  # called with "kill" or "start", and a radio's number


class Lockstep:
    """The simulated air's server in lockstep.

    It answers the agents' radio calls in the order of air time.
    """

    def __init__(
        self,
        air: Medium,
        port: int = 0,
        lifecycle: Lifecycle | None = None,
        first_wait: float = _STUCK_AFTER,
        on_give_up: Callable[[int, float], None] = lambda radio, seconds: None,
    ) -> None:
        """Listen for the agents on `port`. `on_give_up` is called for each node that the air has
        stopped waiting for."""
        self._on_give_up = on_give_up
        self._air, self._lifecycle, self._patience = air, lifecycle, first_wait
        settings = air.experiment.air
        self._block = settings.block / settings.sample_rate
        self._down = air.experiment.simulator.allowance
        # `_down` is the link's delay in seconds from the fusion center to a node, and `_up` the
        # delay back. `_up` is longer, which lets the agents run further in parallel. That does no
        # harm, because a node reports a frame several blocks before the frame is on the air.
        self._up = self._down + self._block * (
            2 if settings.tx_buffers > 3 and settings.block <= 4096 else 1
        )
        self._fc = Station(FC, air.radios[FC], [])
        self._nodes = [
            Station(radio.number, air.radios[radio.number], [node + 1 for node in radio.nodes])
            for radio in transmitters(air.experiment)
        ]
        # `_stations` maps each agent's number to the Station of its radio.
        self._stations = {FC: self._fc} | {i: x for x in self._nodes for i in x.nodes}
        self._radios = RadioCalls(air)
        self._kills: dict[int, float] = {}
        self._now = 0.0
        tcp = serve_on(port)
        self.port: int = tcp.getsockname()[1]
        self._selector = selectors.DefaultSelector()
        for listener in filter(None, [tcp, shortcut_for(self.port)]):
            self._selector.register(listener, selectors.EVENT_READ, listener)

    def serve(self, interrupted: Callable[[], bool]) -> None:
        waiting_since, busy = time.monotonic(), False
        while not interrupted():
            for key, _ in self._selector.select(0 if busy else 0.05):
                if isinstance(key.data, socket.socket):
                    self._accept(key.data)
                else:
                    self._take(key.data)
            busy = self._release() or self._work_ahead()
            # The simulated air waits without a time limit for the fusion center to connect.
            if busy or self._fc.ticket < 0:
                waiting_since = time.monotonic()
            elif time.monotonic() - waiting_since > self._patience:
                self._give_up()
                waiting_since = time.monotonic()
        for key in list(self._selector.get_map().values()):
            key.fileobj.close()  # type: ignore[union-attr]

    def _give_up(self) -> None:
        for station in self._nodes:
            if station.earliest < math.inf and (station.turns or station.reply is None):
                self._leave(station)
                self._on_give_up(station.index, self._patience)
        self._patience = _STUCK_AFTER

    def _accept(self, listener: socket.socket) -> None:
        wire = Wire(listener.accept()[0], Request)
        try:
            wire.socket.settimeout(2.0)
            index = wire.receive().radio
            wire.socket.settimeout(None)
            if index not in self._stations or self._stations[index].wire:
                wire.send(Reply(error=TAKEN))
                raise ConnectionError
        except OSError:
            wire.socket.close()
            return
        station = self._stations[index]
        if math.isinf(station.clock):
            station.clock = max(
                [self._now, *(s.clock for s in self._stations.values() if s.clock < math.inf)]
            )
        first = station.ticket < 0 or station is self._fc
        station.ticket = station.index if first else station.ticket + len(self._stations)
        station.wire, station.reply = wire, Reply(ticket=station.ticket)
        self._selector.register(wire.socket, selectors.EVENT_READ, station)

    def _take(self, station: Station) -> None:
        try:
            if station.wire:
                station.wire.fill()
            while station.wire and (request := station.wire.pop()):
                self._request(station, request)
        except OSError:  # The agent's process has ended, or the peer is not an agent.
            self._leave(station)

    def _request(self, station: Station, request: Request) -> None:
        if not station.turns:
            raise ConnectionError("a request before the answer to the last")
        due = station.turns.popleft() + (self._down if station is self._fc else self._up)
        for stamp in request.sent:
            process, agent = divmod(stamp[1], len(self._stations))
            receiver = self._stations[agent]
            # A message to the fusion center is queued even if the fusion center has not connected
            # yet, because a node may start first.
            awaited = receiver is self._fc and receiver.clock < math.inf
            if awaited or (receiver.wire and receiver.ticket // len(self._stations) == process):
                receiver.inbox.append((due, stamp))
        if request.op is Op.DETACH:
            self._leave(station)
            return
        block = (
            station.assumed.popleft()
            if station.assumed
            else self._radios.begin(station, request.op, request.seconds)
        )
        if block:
            if len(request.iq) != 8 * len(block[0]):
                raise ConnectionError("a block of another length")
            load_dac(np.frombuffer(request.iq, np.float32), block[0])
            station.sent_until = block[1]
        if request.ending:
            station.streaming = None
        self._assume(station)

    def _assume(self, station: Station) -> None:
        """Carry out a streaming agent's next read or write before the agent asks for it.

        At most AHEAD calls are made in advance.
        """
        if station.streaming and station.reply is None and len(station.assumed) < AHEAD:
            station.assumed.append(self._radios.begin(station, station.streaming))

    def _leave(self, station: Station) -> None:
        self._hang_up(station)
        if not station.dead:
            self._radios.power_down(station)
            station.clock, station.reply, station.reading = math.inf, None, False

    def _hang_up(self, station: Station) -> None:
        station.inbox.clear()
        station.turns.clear()
        station.assumed.clear()
        station.streaming = None
        if station.wire:
            self._selector.unregister(station.wire.socket)
            station.wire.socket.close()
            station.wire = None

    def _release(self) -> bool:
        """Answer each waiting call whose result no other agent can change any more, and say whether
        any progress was made.
        """
        released, horizon = False, self._fc.earliest + self._down
        for station in self._nodes:
            while station.reply is not None and station.clock < horizon:
                released = True
                if not self._dies_or_returns(station):
                    self._answer(station)
        return self._release_fc() or released

    def _release_fc(self) -> bool:
        fc, rx = self._fc, self._fc.radio.rx
        if fc.reply is None:
            return False
        before = fc.clock
        if fc.reading:
            self._await_block()
        if fc.clock >= min([station.earliest for station in self._nodes]) + self._up:
            return fc.clock > before
        if fc.reading:
            if fc.clock > self._radios.determined(self._nodes):
                return fc.clock > before
            self._radios.capture(fc.clock)
            if not rx.ready:  # An injected overflow has delayed the block, so try again.
                return True
            fc.reply.iq, fc.reply.flag = self._air.deliver(fc.radio).data, rx.overflowed
            fc.reading = rx.overflowed = False
        self._tidy(fc.clock)
        self._answer(fc)
        return True

    def _await_block(self) -> None:
        fc, rx = self._fc, self._fc.radio.rx
        ready = rx.ready[0].end if rx.ready else self._radios.next_block_time()
        fc.clock = max(fc.clock, ready + self._radios.block_time)
        self._radios.stall(fc)

    def _answer(self, station: Station) -> None:
        reply, station.reply = station.reply, None
        assert reply and station.wire
        inbox = station.inbox
        if station is self._fc:  # Messages from different nodes are sorted by due time.
            station.inbox = inbox = deque(sorted(inbox))
        while inbox and inbox[0][0] <= station.clock:
            reply.due.append(inbox.popleft()[1])
        if self._air.faults:
            reply.impairments = [self._air.impairment(i, station.clock) for i in station.nodes]
        try:
            station.wire.send(reply)
        except OSError:
            self._leave(station)
        else:
            station.turns.append(station.clock)
            self._assume(station)

    def _dies_or_returns(self, station: Station) -> bool:
        """Kill or restart a node's process as an injected `node-dies` fault requires.

        Return whether the node is dead or restarting.
        """
        if self._lifecycle is None or not self._radios.faulty:
            return False
        self._air.plan(station.clock)
        if death := self._air.kills_process(station.index, station.clock):
            # A dying node's radio is powered down at once, but its process is killed a little
            # later, once its last messages have arrived.
            if not station.dead:
                self._kills[station.index] = station.clock + self._up + 2 * self._block
                self._radios.power_down(station)
            station.dead, station.clock = True, death.end
        elif station.dead:
            self._kill(station.index)
            self._hang_up(station)
            # The simulated air now waits for the node's new process to connect.
            station.dead, station.reply = False, None
            self._lifecycle("start", station.index)
        else:
            return False
        return True

    def _kill(self, index: int) -> None:
        if self._kills.pop(index, None) is not None and self._lifecycle:
            self._lifecycle("kill", index)

    def _tidy(self, now: float) -> None:
        self._air.announce(now)
        for index in [i for i, when in self._kills.items() if when < now]:
            self._kill(index)
        # The air's history is kept for the last `_up` seconds, because no node's clock lags by
        # more.
        self._air.forget(now - self._up)
        self._now = now

    def _work_ahead(self) -> bool:
        """Make the fusion center's next block of samples early, if the nodes can no longer change
        it.

        Return whether a block was made.
        """
        rx = self._fc.radio.rx
        if (
            rx.open
            and not rx.ready
            and (end := self._radios.next_block_time()) <= self._radios.determined(self._nodes)
        ):
            self._radios.capture(end)
            return True
        return False
