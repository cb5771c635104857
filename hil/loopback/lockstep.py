"""Runs the air in lockstep with the agents, so that a busy machine changes only a run's speed.

An agent's clock is the air time at which its last call returned. A call that returns at time t is
answered only when no other agent can still do anything that would matter before t. The link has a
delay each way, and that is what lets the agents work at the same time.
"""

import heapq
import itertools
import math
import selectors
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hil.loopback.wire import Op, Reply, Request, Wire, serve_on
from hil.sim.air import Air
from hil.sim.faults import FC, command_delay
from hil.sim.radio import SimRadio, to_dac
from testbed.seeds import stream

_STUCK_AFTER = 60.0  # s of the wall clock after which the air goes on without an agent
_START_BLOCKS = 3  # that a stream takes to start, at the least

Lifecycle = Callable[[str, int], None]  # ("kill" or "start", radio)


@dataclass(eq=False)
class _Seat:
    """An agent and its radio."""

    index: int
    radio: SimRadio
    wire: Wire[Request] | None = None
    clock: float = 0.0  # infinite once the agent has gone
    reply: Reply | None = None  # held until `clock`; None while the agent is working
    reading: bool = False
    dead: bool = False
    sent_until: float = 0.0  # its transmitted samples are fixed up to this time
    inbox: deque[tuple[float, int, int]] = field(default_factory=deque)  # (due, sender, number)


class Lockstep:
    def __init__(
        self,
        air: Air,
        port: int = 0,
        lifecycle: Lifecycle | None = None,
        first_wait: float = _STUCK_AFTER,
    ) -> None:
        self._air, self._lifecycle, self._patience = air, lifecycle, first_wait
        self._settings = settings = air.experiment.air
        self._block = settings.block / settings.sample_rate
        self._down = air.experiment.simulator.allowance
        self._up = self._down + self._block  # reports are not urgent
        self._seats = [_Seat(i, radio) for i, radio in enumerate(air.radios)]
        self._fc, self._nodes = self._seats[FC], self._seats[1:]
        self._starts = [stream(air.experiment.seed, "start", seat.index) for seat in self._seats]
        self._switches: list[tuple[float, int, int, bool]] = []  # (time, order, radio, LO on)
        self._order = itertools.count()
        self._kills: dict[int, float] = {}
        self._now = 0.0
        for seat in self._seats:
            air.tune(seat.index, 0.0)
        self._listener = serve_on(port)
        self.port: int = self._listener.getsockname()[1]
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)

    def serve(self, interrupted: Callable[[], bool]) -> None:
        waiting_since = time.monotonic()
        while not interrupted():
            ready = self._selector.select(0 if self._can_work_ahead() else 0.05)
            for key, _ in ready:
                if key.data is None:
                    self._accept()
                else:
                    self._take(key.data)
            if self._release():
                waiting_since = time.monotonic()
            elif not ready and self._can_work_ahead():
                self._capture(self._next_block_time())
            elif time.monotonic() - waiting_since > self._patience:
                for seat in self._nodes:
                    if seat.reply is None:
                        self._leave(seat)
                self._patience = _STUCK_AFTER
        for key in list(self._selector.get_map().values()):
            key.fileobj.close()  # type: ignore[union-attr]

    def _accept(self) -> None:
        wire = Wire(self._listener.accept()[0], Request)
        try:
            wire.socket.settimeout(2.0)
            index = wire.receive().radio
            wire.socket.settimeout(None)
            if not 0 <= index < len(self._seats) or self._seats[index].wire:
                wire.send(
                    Reply(error="its simulated radio is taken: a node of this name is running")
                )
                raise ConnectionError
        except OSError:
            wire.socket.close()
            return
        seat = self._seats[index]
        if math.isinf(seat.clock):
            seat.clock = max([self._now, *(s.clock for s in self._seats if s.clock < math.inf)])
        seat.wire, seat.reply = wire, Reply()
        self._selector.register(wire.socket, selectors.EVENT_READ, seat)

    def _take(self, seat: _Seat) -> None:
        """Carry out an agent's request, and work out when it returns."""
        if seat.wire is None:
            return
        try:
            request = seat.wire.receive()
        except OSError:
            self._leave(seat)
            return
        delay = self._down if seat is self._fc else self._up
        for receiver, number in request.sent:
            if self._seats[receiver].wire:
                self._seats[receiver].inbox.append((seat.clock + delay, seat.index, number))
        seat.reply = Reply()
        if request.op is Op.DETACH:
            self._leave(seat)
        elif request.op is Op.SLEEP:
            seat.clock += request.seconds
        elif self._radio_answers(seat):
            self._operate(seat, request, seat.reply)
        else:
            seat.reply.error = "the radio is unplugged"
            self._power_down(seat)

    def _radio_answers(self, seat: _Seat) -> bool:
        self._air.plan(seat.clock)
        while hang := self._air.in_force(seat.index, seat.clock, "radio-hangs"):
            seat.clock = hang.end
            self._air.plan(seat.clock)
        return not self._air.in_force(seat.index, seat.clock, "radio-unplugged")

    def _operate(self, seat: _Seat, request: Request, reply: Reply) -> None:
        radio, settings = seat.radio, self._settings
        if request.op is Op.WRITE:
            now = math.ceil(radio.index(seat.clock) - 1e-3)
            if not radio.tx.open:
                now = self._start_index(seat)
                radio.tx.start(settings.tx_buffers)
                self._switch(radio.time(now), seat, True)
            now = max(now, radio.tx.stall() or 0)
            free = radio.tx.push(to_dac(np.frombuffer(request.iq, np.int16)), now)
            seat.clock = max(seat.clock, radio.time(free))
            seat.sent_until = seat.clock + (radio.tx.end - free) / radio.rate
            reply.flag = radio.tx.underflowed(free)
            radio.tx.clear_flag()
        elif request.op is Op.READ:
            if not radio.rx.open:
                radio.rx.start(settings.block, settings.rx_buffers, self._start_index(seat))
            seat.reading = True
        elif request.op is Op.POWER_DOWN:
            self._power_down(seat)

    def _start_index(self, seat: _Seat) -> int:
        blocks = _START_BLOCKS + 3 * self._starts[seat.index].random()
        return int(seat.radio.index(max(seat.clock, seat.sent_until) + blocks * self._block))

    def _power_down(self, seat: _Seat) -> None:
        """What is queued still plays: the receiver may have heard it already."""
        seat.radio.rx.stop()
        if seat.radio.tx.open:
            seat.radio.tx.stop(seat.radio.tx.end)
            self._switch(max(seat.clock, seat.sent_until) + 2 * self._block, seat, False)

    def _switch(self, when: float, seat: _Seat, on: bool) -> None:
        heapq.heappush(self._switches, (when, next(self._order), seat.index, on))

    def _leave(self, seat: _Seat) -> None:
        self._hang_up(seat)
        if not seat.dead:
            self._power_down(seat)
            seat.clock, seat.reply, seat.reading = math.inf, None, False

    def _hang_up(self, seat: _Seat) -> None:
        seat.inbox.clear()
        if seat.wire:
            self._selector.unregister(seat.wire.socket)
            seat.wire.socket.close()
            seat.wire = None

    def _release(self) -> bool:
        """Answer every call that can be answered, and say whether there was one."""
        fc, released = self._fc, False
        if fc.reading:
            self._await_block()
        for seat in self._nodes:
            if seat.reply is not None and seat.clock < fc.clock + self._down:
                released = True
                if not self._dies_or_returns(seat):
                    self._answer(seat)
        if fc.reply is not None and fc.clock < min(s.clock for s in self._nodes) + self._up:
            if fc.reading:
                if fc.clock > self._determined():
                    return released
                self._capture(fc.clock)
                rx = fc.radio.rx
                if not rx.ready:  # a gap that was planned meanwhile
                    return self._release() or released
                fc.reply.iq, fc.reply.flag = self._air.deliver(fc.radio).tobytes(), rx.overflowed
                fc.reading = rx.overflowed = False
            self._answer(fc)
            self._tidy(fc.clock)
            return True
        return released

    def _await_block(self) -> None:
        rx = self._fc.radio.rx
        self._fc.clock = max(
            self._fc.clock, rx.ready[0].end if rx.ready else self._next_block_time()
        )

    def _answer(self, seat: _Seat) -> None:
        reply, seat.reply = seat.reply, None
        assert reply and seat.wire
        inbox = seat.inbox
        if seat is self._fc:  # its senders' clocks differ, so its inbox is not in order
            seat.inbox = inbox = deque(sorted(inbox))
        while inbox and inbox[0][0] <= seat.clock:
            reply.due.append(inbox.popleft()[1:])
        reply.time, reply.command_delay = (
            seat.clock,
            command_delay(self._air.upsets, seat.index, seat.clock),
        )
        try:
            seat.wire.send(reply)
        except OSError:
            self._leave(seat)

    def _dies_or_returns(self, seat: _Seat) -> bool:
        if self._lifecycle is None:
            return False
        self._air.plan(seat.clock)
        if death := self._air.in_force(seat.index, seat.clock, "node-dies"):
            if not seat.dead:  # killed a little later, once its last messages are through
                self._kills[seat.index] = seat.clock + self._up + 2 * self._block
                self._power_down(seat)
            seat.dead, seat.clock = True, death.end
        elif seat.dead:
            self._kill(seat.index)
            seat.dead, seat.reply = False, None  # the air now waits for the new process
            self._lifecycle("start", seat.index)
        else:
            return False
        return True

    def _kill(self, index: int) -> None:
        if self._kills.pop(index, None) is not None and self._lifecycle:
            self._lifecycle("kill", index)
        self._hang_up(self._seats[index])

    def _tidy(self, now: float) -> None:
        self._air.announce(now)
        for index in [i for i, when in self._kills.items() if when < now]:
            self._kill(index)
        self._air.forget(now - self._up)  # no node's clock is further behind
        self._now = now

    def _determined(self) -> float:
        """The time up to which nothing that the nodes do can change the air."""
        start = _START_BLOCKS * self._block
        return min(
            max(seat.clock, seat.sent_until) if seat.radio.tx.open else seat.clock + start
            for seat in self._nodes
        )

    def _next_block_time(self) -> float:
        return self._fc.radio.time(self._fc.radio.rx.block_end())

    def _can_work_ahead(self) -> bool:
        """Whether the receiver's next block can be made while the agents are busy."""
        rx = self._fc.radio.rx
        return rx.open and not rx.ready and self._next_block_time() <= self._determined()

    def _capture(self, until: float) -> None:
        while self._switches and self._switches[0][0] < until:
            when, _, index, on = heapq.heappop(self._switches)
            self._air.radios[index].configure(when, tx_on=on)
        self._air.capture(self._fc.radio, until)
