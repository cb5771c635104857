"""Simulates the agents' calls to their radios in lockstep, and the air time that each call
takes.
"""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from hil.backends.loopback.wire import UNPLUGGED, Op, Reply, Request, Stamp, Wire
from hil.sim.air import Medium
from hil.sim.faults import FC
from hil.sim.radio import SimRadio
from hil.sim.settings import usb_times
from testbed.arrays import Complex
from testbed.radio.interface import poll_blocks
from testbed.seeds import stream

_START_BLOCKS = 3  # a stream takes at least this many blocks' time to start


@dataclass(eq=False)
class Station:
    """The simulated air's record of one agent and its radio in lockstep. Nodes that share a radio
    have one station."""

    index: int  # the number of the first agent on this radio
    radio: SimRadio
    nodes: list[int]  # the numbers of the nodes on this radio
    wire: Wire[Request] | None = None
    ticket: int = -1  # the id of the agent's present process; -1 before the first connects
    clock: float = 0.0  # the agent's air time; infinite once the agent has gone
    # `reply` is the answer to the agent's call, which is held back until the air has been simulated
    # up to `clock`.
    reply: Reply | None = None
    # `turns` holds the air time of each reply to the agent that the agent has not yet followed with
    # a request.
    turns: deque[float] = field(default_factory=deque)
    blocks: int = 0  # the number of blocks that the agent has written or read
    streaming: Op | None = None  # the call (read or write) that the agent is sure to make next
    # `assumed` holds the result of `RadioCalls.begin` for each read or write that was carried out
    # before the agent asked for it.
    assumed: deque[tuple[Complex, float] | None] = field(default_factory=deque)
    reading: bool = False
    dead: bool = False
    queued_until: float = 0.0
    sent_until: float = 0.0  # the air time up to which the agent's transmitted samples are fixed
    # `inbox` holds the link's messages on their way to this agent, as (air time when due, message's
    # id).
    inbox: deque[tuple[float, Stamp]] = field(default_factory=deque)

    @property
    def earliest(self) -> float:
        """The earliest air time at which the agent can still act."""
        return self.turns[0] if self.turns else self.clock


class RadioCalls:
    """Carries out the agents' calls on the simulated radios, and advances their clocks."""

    def __init__(self, air: Medium) -> None:
        self._air, self._settings = air, air.experiment.air
        self._block = self._settings.block / self._settings.sample_rate  # a block's duration in s
        self._attribute_time, self.block_time = usb_times(air.experiment.simulator)
        self._poll_blocks = poll_blocks(self._block)
        self.faulty = air.has_faults
        self._starts = [stream(air.experiment.seed, "start", i) for i in range(len(air.radios))]
        # `_switches` is a heap of the pending changes of a TX LO, as (time, order, radio, whether
        # on).
        self._switches: list[tuple[float, int, int, bool]] = []
        self._order = itertools.count()
        # `_block_end` caches the sample index and the true time at which the fusion center's next
        # block ends.
        self._block_end = -1, 0.0
        for index in range(len(air.radios)):
            air.tune(index, 0.0)

    def begin(self, station: Station, op: Op, seconds: float = 0.0) -> tuple[Complex, float] | None:
        """Carry out an agent's call on its simulated radio, and advance the agent's clock to when
        the call returns.

        For a write, give the buffer that the samples must go into, and the air time at which they
        finish playing.
        """
        radio, settings = station.radio, self._settings
        station.reply, station.streaming = Reply(), None
        if op is Op.SLEEP:
            station.clock += seconds
            self.stall(station)
        elif self.faulty and not self._radio_answers(station):
            station.reply.error = UNPLUGGED
            self.power_down(station)
        elif op is Op.POWER_DOWN:
            self.power_down(station)
        elif op is Op.READ:
            if not radio.rx.open:
                start = self._start_index(station)
                radio.rx.start(settings.block, settings.rx_buffers, start, radio.make.rx_transfer)
            station.reading, station.streaming = True, op
            self._carry(station)
        elif op is Op.WRITE:
            station.streaming = op
            self._carry(station)
            block = self._queue(station, station.reply)
            self.stall(station)
            return block
        return None

    def stall(self, station: Station) -> None:
        """Simulate a stall of the agent's process, by delaying its reply to the stall's end."""
        while self.faulty:
            self._air.plan(station.clock)
            if not (stall := self._air.in_force(station.index, station.clock, "stall")):
                return
            station.clock = stall.end

    def capture(self, until: float) -> None:
        """Make the fusion center's samples up to the air time `until`."""
        while self._switches and self._switches[0][0] < until:
            when, _, index, on = heapq.heappop(self._switches)
            self._air.radios[index].configure(when, tx_on=on)
        self._air.capture(self._air.radios[FC], until)

    def determined(self, nodes: list[Station]) -> float:
        """Give the air time up to which the transmitted signals are fixed, whatever the `nodes` do
        next.
        """
        start = _START_BLOCKS * self._block
        return min(
            [
                max(station.earliest, station.sent_until)
                if station.radio.tx.open or station.assumed
                else station.earliest + start
                for station in nodes
            ]
        )

    def next_block_time(self) -> float:
        """The air time at which the fusion center's next block has crossed USB."""
        fc = self._air.radios[FC]
        if (end := fc.rx.transfer_end(fc.rx.block_end())) != self._block_end[0]:
            self._block_end = end, fc.time(end)
        return self._block_end[1]

    def power_down(self, station: Station) -> None:
        """Stop an agent's stream.

        Samples that are already queued for transmission still play, because the fusion center may
        have received them already.
        """
        if station.index == FC:
            station.radio.rx.stop()
        elif station.radio.tx.open:
            station.radio.tx.stop(station.radio.tx.end)
            self._switch(max(station.clock, station.queued_until) + 2 * self._block, station, False)

    def _carry(self, station: Station) -> None:
        """Advance an agent's clock by the time that USB takes for one block, and now and then for
        reading the underflow or overflow flag.
        """
        station.blocks += 1
        polled = station.blocks % self._poll_blocks == 0
        station.clock += self.block_time + (self._attribute_time if polled else 0.0)

    def _radio_answers(self, station: Station) -> bool:
        self._air.plan(station.clock)
        while hang := self._air.in_force(station.index, station.clock, "radio-hangs"):
            station.clock = hang.end
            self._air.plan(station.clock)
        return not self._air.in_force(station.index, station.clock, "radio-unplugged")

    def _queue(self, station: Station, reply: Reply) -> tuple[Complex, float]:
        radio, samples = station.radio, np.zeros(self._settings.block, np.complex64)
        now = math.ceil(radio.index(station.clock) - 1e-3)
        if not radio.tx.open:
            now = self._start_index(station)
            radio.tx.start(self._settings.tx_buffers)
            self._switch(radio.time(now), station, True)
        free = radio.tx.push(samples, max(now, radio.tx.stall() or 0))
        station.clock = max(station.clock, radio.time(free))
        station.queued_until = station.clock + (radio.tx.end - free) / radio.rate
        reply.flag = radio.tx.underflowed(free)
        radio.tx.clear_flag()
        return samples, station.queued_until

    def _start_index(self, station: Station) -> int:
        blocks = _START_BLOCKS + 3 * self._starts[station.index].random()
        return int(
            station.radio.index(max(station.clock, station.queued_until) + blocks * self._block)
        )

    def _switch(self, when: float, station: Station, on: bool) -> None:
        heapq.heappush(self._switches, (when, next(self._order), station.index, on))
