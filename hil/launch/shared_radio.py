"""Lets several nodes share one transmitter, by adding their blocks of samples before the DAC.

Each agent gets a `Share`, which looks to the agent like a TxRadio and a clock of its own. The
agents are greenlets of one thread. In each round, every agent that is due runs until it has written
a block or gone to sleep, and then the radio is given the sum of the blocks.
"""

from collections.abc import Callable, Sequence

import numpy as np
from greenlet import getcurrent, greenlet

from testbed.arrays import Complex
from testbed.errors import RadioError
from testbed.experiment.schema import Air
from testbed.radio.interface import TxRadio

_REOPEN_EVERY = 0.1  # s between attempts to open a missing radio, however many nodes share it
_DITHER_PERIOD = 8191  # samples after which a shared radio's dither repeats


class SharedRadio:
    """Lets `count` nodes share the one transmitter that `open_radio` gives. Each node gets 1/count
    of the DAC's range.

    A node's share does not depend on how many nodes are sending, so no node's channel changes when
    another starts or stops. The transmitter is on only while at least one node writes blocks.
    """

    def __init__(
        self,
        open_radio: Callable[[], TxRadio],
        sleep: Callable[[float], None],
        count: int,
        air: Air,
        dac_step: float,
    ) -> None:
        self.shares = [Share(self) for _ in range(count)]
        self.now = 0.0  # the shared radio's clock in s: the blocks written, plus the time slept
        self._open_radio, self._sleep = open_radio, sleep
        self._block_time = air.block / air.sample_rate
        self._radio: TxRadio | None = None
        self._is_on = False
        self._failure, self._next_open = "the radio is not open", 0.0
        # The shared radio adds dither of its own, because the nodes' dither is scaled down with
        # their signals and no longer spans a step of the DAC. The added dither stays within half a
        # step, so that the DAC still rounds silence to zeros.
        draws = np.random.default_rng(0).uniform(-0.499, 0.499, 2 * (_DITHER_PERIOD + air.block))
        self._dither = (draws * dac_step).astype(np.float32).view(np.complex64)
        self._sum, self._position = np.zeros(air.block, np.complex64), 0

    def run(self, agents: Sequence[Callable[[], None]], wait_for_radio: bool) -> None:
        """Run one agent for each node's Share until all have ended. The radio is turned off however
        this call ends.

        Without `wait_for_radio`, a radio that cannot be opened raises its error at once.
        """
        turns = {share: greenlet(agent) for share, agent in zip(self.shares, agents, strict=True)}
        try:
            self._radio = None if wait_for_radio else self._open_radio()
            while turns:
                for share, agent in list(turns.items()):
                    if share.wakes_at <= self.now:
                        agent.switch()
                    if agent.dead:
                        del turns[share]
                if turns:
                    self._finish_round(list(turns))
        finally:
            self._close()
            # Any agent still running is unwound, so that it cleans up.
            for agent in turns.values():
                agent.throw()

    def require_open(self) -> None:
        """Open the radio if it is closed. If it cannot be opened, raise a RadioError that
        says why.
        """
        if self._radio is None and self.now >= self._next_open:
            try:
                self._radio = self._open_radio()
            except RadioError as error:
                self._fail(error)
        if self._radio is None:
            raise RadioError(self._failure)

    def _finish_round(self, shares: list["Share"]) -> None:
        """Transmit the sum of the blocks that the nodes have written in this round.

        If no node wrote one, power the radio down and sleep until the next node is due.
        """
        writers = [share for share in shares if share.block is not None]
        try:
            if writers:
                self._write(writers)
                return
            if self._radio and self._is_on:
                self._is_on = False
                self._radio.power_down()
        except RadioError as error:
            self._fail(error)
            for share in writers:
                share.failure = self._failure
            return
        wakes_at = min(share.wakes_at for share in shares)
        self._sleep(max(wakes_at - self.now, 0.0))
        self.now = max(wakes_at, self.now)

    def _write(self, writers: list["Share"]) -> None:
        if self._radio is None:  # The radio may have failed while these nodes slept.
            raise RadioError(self._failure)
        total = self._sum
        total[:] = 0
        for share in writers:
            if share.block is not None and not share.is_muted:
                total += share.block
        total *= np.float32(1 / len(self.shares))
        self._position = (self._position + len(total)) % _DITHER_PERIOD
        self._is_on = True
        self._radio.write(total + self._dither[self._position :][: len(total)])
        self.now += self._block_time
        if self._radio.underflowed():
            for share in writers:
                share.has_underflowed = True

    def _fail(self, error: RadioError) -> None:
        self._failure, self._next_open = str(error), self.now + _REOPEN_EVERY
        self._close()

    def _close(self) -> None:
        radio, self._radio, self._is_on = self._radio, None, False
        if radio:
            radio.close()


class Share:
    """One node's view of a shared transmitter.

    It acts as a TxRadio, and has a `sleep` that waits on the shared radio's clock.
    """

    def __init__(self, radio: SharedRadio) -> None:
        self._radio = radio
        self.block: Complex | None = None  # the block that the node has written in this round
        self.wakes_at = 0.0  # the shared radio's time, in s, at which this node runs again
        self.failure = ""  # why the node's last block could not be sent; empty if it was
        self.has_underflowed = False
        self.is_muted = False  # whether a simulated fault keeps this node's blocks off the air

    def open(self) -> "Share":
        self._radio.require_open()
        return self

    def sleep(self, seconds: float) -> None:
        # A node on a shared radio can wake only between blocks, and so may wake a little late. Its
        # next sleep is shortened to make up for that.
        self.wakes_at = max(self.wakes_at, self._radio.now - seconds / 2) + seconds
        _end_turn()

    def write(self, block: Complex) -> None:
        self.block, self.failure = block, ""
        _end_turn()
        self.block, self.wakes_at = None, self._radio.now
        if self.failure:
            raise RadioError(self.failure)

    def underflowed(self) -> bool:
        flag, self.has_underflowed = self.has_underflowed, False
        return flag

    def power_down(self) -> None:
        """Do nothing.

        A shared transmitter is powered down as soon as none of its nodes writes a block.
        """

    close = power_down


def _end_turn() -> None:
    """Go back to `SharedRadio.run`, until it gives the calling agent its next turn."""
    getcurrent().parent.switch()
