"""One transmitter for several nodes, whose blocks are added before the DAC.

Each agent gets a `Share`, which is a TxRadio and a clock of its own as far as the agent can tell.
The agents are greenlets of one thread. In each round, every agent that is due runs until it has
written a block or gone to sleep, and then the radio is given the sum of the blocks.
"""

from collections.abc import Callable, Sequence

import numpy as np
from greenlet import getcurrent, greenlet

from testbed.arrays import Complex
from testbed.errors import RadioError
from testbed.experiment.schema import Air
from testbed.radio.interface import TxRadio

_REOPEN_EVERY = 0.1  # s between tries at a radio that is away, however many nodes ask for it
_DITHER_PERIOD = 8191  # samples after which a shared radio's dither repeats


class SharedRadio:
    """Lets `count` nodes share the one transmitter that `open_radio` gives. Each node gets 1/count
    of the DAC's range.

    The amplitude does not depend on how many nodes are sending, so no node's channel changes when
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
        self.now = 0.0  # the radio's time in s: blocks written plus time slept
        self._open_radio, self._sleep = open_radio, sleep
        self._block_time = air.block / air.sample_rate
        self._radio: TxRadio | None = None
        self._is_on = False
        self._failure, self._next_open = "the radio is not open", 0.0
        # A node's own dither shrinks with its amplitude, and no longer spans a step of the DAC.
        # This dither stays within half a step, so the DAC still rounds silence to zeros.
        draws = np.random.default_rng(0).uniform(-0.499, 0.499, 2 * (_DITHER_PERIOD + air.block))
        self._dither = (draws * dac_step).astype(np.float32).view(np.complex64)
        self._sum, self._position = np.zeros(air.block, np.complex64), 0

    def run(self, agents: Sequence[Callable[[], None]], wait_for_radio: bool) -> None:
        """Run an agent for each share until all have ended. The radio is off on every way out.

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
            for agent in turns.values():  # After an error, the other agents must still clean up.
                agent.throw()

    def require_open(self) -> None:
        """Open the radio if it is closed, or raise the RadioError that says why it is away."""
        if self._radio is None and self.now >= self._next_open:
            try:
                self._radio = self._open_radio()
            except RadioError as error:
                self._fail(error)
        if self._radio is None:
            raise RadioError(self._failure)

    def _finish_round(self, shares: list["Share"]) -> None:
        """Send the sum of the shares' blocks, or else rest until the next share wakes."""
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
        if self._radio is None:  # The radio failed while these nodes were resting.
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
    """One node's part of a shared transmitter: a TxRadio, with the `sleep` that goes with it."""

    def __init__(self, radio: SharedRadio) -> None:
        self._radio = radio
        self.block: Complex | None = None  # the node's samples for this round
        self.wakes_at = 0.0  # the shared radio's time, in s, at which this node runs again
        self.failure = ""  # why this round's block was not sent
        self.has_underflowed = False
        self.is_muted = False  # A simulated fault keeps this node's blocks off the air.

    def open(self) -> "Share":
        self._radio.require_open()
        return self

    def sleep(self, seconds: float) -> None:
        # A round lasts a whole block, so a node may wake a little late. The next sleep is shortened
        # to make up for the delay.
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
        """Do nothing: the transmitter is powered down in the first round with no block."""

    close = power_down


def _end_turn() -> None:
    """Go back to `SharedRadio.run`, until it gives the calling agent its next turn."""
    getcurrent().parent.switch()
