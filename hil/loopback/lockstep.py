"""Runs the air in lockstep with the agents, so that a busy machine changes only a run's speed.

An agent's clock is the air time at which its last call returned. A call that returns at time t is
answered only when no other agent can still do anything that would matter before t. The link has a
delay each way, and that is what lets the agents work at the same time.
"""

import math
import os
import selectors
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from hil.loopback.seats import Radios, Seat
from hil.loopback.wire import AHEAD, TAKEN, Op, Reply, Request, Wire, serve_on
from hil.sim.air import Air
from hil.sim.faults import FC, command_delay
from hil.sim.radio import to_dac

_STAY_AWAKE = 0.002  # s
_STUCK_AFTER = 60.0  # s of the wall clock after which the air goes on without an agent

Lifecycle = Callable[[str, int], None]  # ("kill" or "start", radio)


class Lockstep:
    def __init__(
        self,
        air: Air,
        port: int = 0,
        lifecycle: Lifecycle | None = None,
        first_wait: float = _STUCK_AFTER,
    ) -> None:
        self._air, self._lifecycle, self._patience = air, lifecycle, first_wait
        settings = air.experiment.air
        self._block = settings.block / settings.sample_rate
        self._down = air.experiment.simulator.allowance
        # Reports are made blocks ahead of the air, so they can afford a slow way back.
        self._up = self._down + self._block * (
            2 if settings.tx_buffers > 3 and settings.block <= 4096 else 1
        )
        self._seats = [Seat(i, radio) for i, radio in enumerate(air.radios)]
        self._fc, self._nodes = self._seats[FC], self._seats[1:]
        self._radios = Radios(air)
        self._kills: dict[int, float] = {}
        self._now = 0.0
        self._listener = serve_on(port)
        self.port: int = self._listener.getsockname()[1]
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)

    def serve(self, interrupted: Callable[[], bool]) -> None:
        waiting_since, busy = time.monotonic(), False
        while not interrupted():
            ready = self._selector.select(0) if busy else self._await_requests()
            for key, _ in ready:
                if key.data is None:
                    self._accept()
                else:
                    self._take(key.data)
            if busy := self._release() or self._work_ahead():
                waiting_since = time.monotonic()
            elif time.monotonic() - waiting_since > self._patience:
                for seat in self._nodes:
                    if seat.turns or seat.reply is None:
                        self._leave(seat)
                self._patience = _STUCK_AFTER
        for key in list(self._selector.get_map().values()):
            key.fileobj.close()  # type: ignore[union-attr]

    def _await_requests(self) -> list[tuple[selectors.SelectorKey, int]]:
        # A core that has gone to sleep can take longer to wake than an agent takes to answer.
        end = time.monotonic() + _STAY_AWAKE
        while hasattr(os, "sched_yield") and time.monotonic() < end:
            if ready := self._selector.select(0):
                return ready
            os.sched_yield()
        return self._selector.select(0.05)

    def _accept(self) -> None:
        wire = Wire(self._listener.accept()[0], Request)
        try:
            wire.socket.settimeout(2.0)
            index = wire.receive().radio
            wire.socket.settimeout(None)
            if not 0 <= index < len(self._seats) or self._seats[index].wire:
                wire.send(Reply(error=TAKEN))
                raise ConnectionError
        except OSError:
            wire.socket.close()
            return
        seat = self._seats[index]
        if math.isinf(seat.clock):
            seat.clock = max([self._now, *(s.clock for s in self._seats if s.clock < math.inf)])
        first = seat.ticket < 0 or seat is self._fc
        seat.ticket = index if first else seat.ticket + len(self._seats)
        seat.wire, seat.reply = wire, Reply(ticket=seat.ticket)
        self._selector.register(wire.socket, selectors.EVENT_READ, seat)

    def _take(self, seat: Seat) -> None:
        try:
            if seat.wire:
                seat.wire.fill()
            while seat.wire and (request := seat.wire.pop()):
                self._request(seat, request)
        except (OSError, IndexError, ValueError):  # it has gone, or is not one of our agents
            self._leave(seat)

    def _request(self, seat: Seat, request: Request) -> None:
        due = seat.turns.popleft() + (self._down if seat is self._fc else self._up)
        for ticket, number in request.sent:
            receiver = self._seats[ticket % len(self._seats)]
            # A node may speak before the fusion center has attached.
            awaited = receiver is self._fc and receiver.clock < math.inf
            if awaited or (receiver.wire and receiver.ticket == ticket):
                receiver.inbox.append((due, seat.ticket, number))
        if request.op is Op.DETACH:
            self._leave(seat)
            return
        block = (
            seat.assumed.popleft()
            if seat.assumed
            else self._radios.begin(seat, request.op, request.seconds)
        )
        if block:
            block[0][:] = to_dac(np.frombuffer(request.iq, np.int16))
            seat.sent_until = block[1]
        if request.ending:
            seat.streaming = None
        self._assume(seat)

    def _assume(self, seat: Seat) -> None:
        if seat.streaming and seat.reply is None and len(seat.assumed) < AHEAD:
            seat.assumed.append(self._radios.begin(seat, seat.streaming))

    def _leave(self, seat: Seat) -> None:
        self._hang_up(seat)
        if not seat.dead:
            self._radios.power_down(seat)
            seat.clock, seat.reply, seat.reading = math.inf, None, False

    def _hang_up(self, seat: Seat) -> None:
        seat.inbox.clear()
        seat.turns.clear()
        seat.assumed.clear()
        seat.streaming = None
        if seat.wire:
            self._selector.unregister(seat.wire.socket)
            seat.wire.socket.close()
            seat.wire = None

    def _release(self) -> bool:
        """Answer every call that can be answered, and say whether there was one."""
        released, horizon = False, self._fc.earliest + self._down
        for seat in self._nodes:
            while seat.reply is not None and seat.clock < horizon:
                released = True
                if not self._dies_or_returns(seat):
                    self._answer(seat)
        return self._release_fc() or released

    def _release_fc(self) -> bool:
        fc, rx = self._fc, self._fc.radio.rx
        if fc.reply is None:
            return False
        before = fc.clock
        if fc.reading:
            self._await_block()
        if fc.clock >= min([seat.earliest for seat in self._nodes]) + self._up:
            return fc.clock > before
        if fc.reading:
            if fc.clock > self._radios.determined(self._nodes):
                return fc.clock > before
            self._radios.capture(fc.clock)
            if not rx.ready:  # a gap was planned meanwhile
                return True
            fc.reply.iq, fc.reply.flag = self._air.deliver(fc.radio).tobytes(), rx.overflowed
            fc.reading = rx.overflowed = False
        self._tidy(fc.clock)
        self._answer(fc)
        return True

    def _await_block(self) -> None:
        rx = self._fc.radio.rx
        self._fc.clock = max(
            self._fc.clock, rx.ready[0].end if rx.ready else self._radios.next_block_time()
        )

    def _answer(self, seat: Seat) -> None:
        reply, seat.reply = seat.reply, None
        assert reply and seat.wire
        inbox = seat.inbox
        if seat is self._fc:  # its senders' clocks differ, so its inbox is not in order
            seat.inbox = inbox = deque(sorted(inbox))
        while inbox and inbox[0][0] <= seat.clock:
            reply.due.append(inbox.popleft()[1:])
        reply.command_delay = command_delay(self._air.upsets, seat.index, seat.clock)
        try:
            seat.wire.send(reply)
        except OSError:
            self._leave(seat)
        else:
            seat.turns.append(seat.clock)
            self._assume(seat)

    def _dies_or_returns(self, seat: Seat) -> bool:
        if self._lifecycle is None:
            return False
        self._air.plan(seat.clock)
        if death := self._air.in_force(seat.index, seat.clock, "node-dies"):
            if not seat.dead:  # killed a little later, once its last messages are through
                self._kills[seat.index] = seat.clock + self._up + 2 * self._block
                self._radios.power_down(seat)
            seat.dead, seat.clock = True, death.end
        elif seat.dead:
            self._kill(seat.index)
            self._hang_up(seat)
            seat.dead, seat.reply = False, None  # the air now waits for the new process
            self._lifecycle("start", seat.index)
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
        self._air.forget(now - self._up)  # no node's clock is further behind
        self._now = now

    def _work_ahead(self) -> bool:
        """Make the receiver's next block while the agents are busy, if it is settled."""
        rx = self._fc.radio.rx
        if (
            rx.open
            and not rx.ready
            and (end := self._radios.next_block_time()) <= self._radios.determined(self._nodes)
        ):
            self._radios.capture(end)
            return True
        return False
