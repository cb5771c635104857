"""What each agent's calls do to its radio in lockstep, and when they return."""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from hil.loopback.wire import UNPLUGGED, Op, Reply, Request, Wire
from hil.sim.air import Air
from hil.sim.faults import FC
from hil.sim.radio import SimRadio
from testbed.arrays import Complex
from testbed.seeds import stream

_START_BLOCKS = 3  # that a stream takes to start, at the least


@dataclass(eq=False)
class Seat:
    """An agent and its radio."""

    index: int
    radio: SimRadio
    wire: Wire[Request] | None = None
    ticket: int = -1  # of the process that has it now
    clock: float = 0.0  # infinite once the agent has gone
    reply: Reply | None = None  # held until `clock`
    turns: deque[float] = field(
        default_factory=deque
    )  # clocks of the replies that it is at work on
    streaming: Op | None = None  # what it is sure to ask for next
    assumed: deque[tuple[Complex, float] | None] = field(default_factory=deque)  # done before asked
    reading: bool = False
    dead: bool = False
    queued_until: float = 0.0
    sent_until: float = 0.0  # its transmitted samples are fixed up to this time
    inbox: deque[tuple[float, int, int]] = field(default_factory=deque)  # (due, sender, number)

    @property
    def earliest(self) -> float:
        """The agent can do nothing more before this time."""
        return self.turns[0] if self.turns else self.clock


class Radios:
    def __init__(self, air: Air) -> None:
        self._air, self._settings = air, air.experiment.air
        self._block = self._settings.block / self._settings.sample_rate  # s
        self._starts = [stream(air.experiment.seed, "start", i) for i in range(len(air.radios))]
        self._switches: list[tuple[float, int, int, bool]] = []  # (time, order, radio, LO on)
        self._order = itertools.count()
        for index in range(len(air.radios)):
            air.tune(index, 0.0)

    def begin(self, seat: Seat, op: Op, seconds: float = 0.0) -> tuple[Complex, float] | None:
        """Carry out a call and work out when it returns. For a write, gives the buffer that the
        samples must go into, and the time at which they end.
        """
        radio, settings = seat.radio, self._settings
        seat.reply, seat.streaming = Reply(), None
        if op is Op.SLEEP:
            seat.clock += seconds
        elif not self._radio_answers(seat):
            seat.reply.error = UNPLUGGED
            self.power_down(seat)
        elif op is Op.POWER_DOWN:
            self.power_down(seat)
        elif op is Op.READ:
            if not radio.rx.open:
                radio.rx.start(settings.block, settings.rx_buffers, self._start_index(seat))
            seat.reading, seat.streaming = True, op
        elif op is Op.WRITE:
            seat.streaming = op
            return self._queue(seat, seat.reply)
        return None

    def capture(self, until: float) -> None:
        while self._switches and self._switches[0][0] < until:
            when, _, index, on = heapq.heappop(self._switches)
            self._air.radios[index].configure(when, tx_on=on)
        self._air.capture(self._air.radios[FC], until)

    def determined(self, nodes: list[Seat]) -> float:
        """The time up to which nothing that the nodes do can change the air."""
        start = _START_BLOCKS * self._block
        return min(
            [
                max(seat.earliest, seat.sent_until)
                if seat.radio.tx.open or seat.assumed
                else seat.earliest + start
                for seat in nodes
            ]
        )

    def next_block_time(self) -> float:
        return self._air.radios[FC].time(self._air.radios[FC].rx.block_end())

    def power_down(self, seat: Seat) -> None:
        """What is queued still plays: the receiver may have heard it already."""
        seat.radio.rx.stop()
        if seat.radio.tx.open:
            seat.radio.tx.stop(seat.radio.tx.end)
            self._switch(max(seat.clock, seat.queued_until) + 2 * self._block, seat, False)

    def _radio_answers(self, seat: Seat) -> bool:
        self._air.plan(seat.clock)
        while hang := self._air.in_force(seat.index, seat.clock, "radio-hangs"):
            seat.clock = hang.end
            self._air.plan(seat.clock)
        return not self._air.in_force(seat.index, seat.clock, "radio-unplugged")

    def _queue(self, seat: Seat, reply: Reply) -> tuple[Complex, float]:
        radio, samples = seat.radio, np.zeros(self._settings.block, np.complex64)
        now = math.ceil(radio.index(seat.clock) - 1e-3)
        if not radio.tx.open:
            now = self._start_index(seat)
            radio.tx.start(self._settings.tx_buffers)
            self._switch(radio.time(now), seat, True)
        free = radio.tx.push(samples, max(now, radio.tx.stall() or 0))
        seat.clock = max(seat.clock, radio.time(free))
        seat.queued_until = seat.clock + (radio.tx.end - free) / radio.rate
        reply.flag = radio.tx.underflowed(free)
        radio.tx.clear_flag()
        return samples, seat.queued_until

    def _start_index(self, seat: Seat) -> int:
        blocks = _START_BLOCKS + 3 * self._starts[seat.index].random()
        return int(seat.radio.index(max(seat.clock, seat.queued_until) + blocks * self._block))

    def _switch(self, when: float, seat: Seat, on: bool) -> None:
        heapq.heappush(self._switches, (when, next(self._order), seat.index, on))
