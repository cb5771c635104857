"""The node's main loop, which obeys commands, makes and sends each block, and reports back."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from msgspec.structs import replace

from sensor_node.safety import POWER_DOWN_AFTER, SILENT_AFTER
from sensor_node.sources import source_for
from sensor_node.transmitter import Transmitter
from testbed import burst
from testbed.errors import MessageError, RadioError, RunError
from testbed.experiment import Experiment
from testbed.link import messages
from testbed.link.messages import (
    Emulate,
    Hello,
    Load,
    Message,
    Refused,
    Search,
    Steer,
    Stop,
    Trouble,
    Values,
    Wait,
)
from testbed.link.sockets import Link
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.radio.interface import TxRadio
from testbed.recording.provenance import Origin

log = logging.getLogger("testbed.node")
log.addHandler(logging.NullHandler())

_IDLE = 0.01  # seconds between reads of the link while the transmitter is off
_CALL_EVERY = 0.1  # seconds between repeats of a node's Hello and Trouble messages
_REOPEN_EVERY = 0.2  # seconds between tries at reopening a radio that has failed
# The radio's underflow flag may come up to this many blocks after the fusion center has seen the
# same underflow in the pilots.
_FLAG_LAG = 24


class NodeAgent:
    """The agent of one sensor node: it obeys the fusion center's commands and streams to the radio.
    Its clock, `now`, counts the seconds of samples sent and of sleep."""

    def __init__(
        self,
        experiment: Experiment,
        name: str,
        open_radio: Callable[[], TxRadio],
        link: Link,
        sleep: Callable[[float], None],
        radio: Capabilities = PLUTO,
    ) -> None:
        index = experiment.names.index(name)
        self._name, self._air = name, experiment.air
        self._open_radio, self._link, self._sleep = open_radio, link, sleep
        self._hello = Hello(name, messages.agreed_settings(experiment, name))
        self._source = source_for(experiment, index, self._pass_on)
        self._transmitter = Transmitter(experiment, index, self._source, radio)
        self._radio: TxRadio | None = None
        self._blocks = 0  # the number of blocks sent since the transmitter was powered up
        self.now, self._heard, self._next_call, self._next_open = 0.0, -1e9, 0.0, 0.0
        self._troubles = {"radio": "", "source": ""}
        self._stopped = False
        # Up to the block `_slipped_until`, the radio's underflow flag is put down to a gap in the
        # stream that the fusion center has already noticed.
        self._slipped_until = -1
        # Log lines are written by a thread, because a terminal can block for any time.
        self._logger = ThreadPoolExecutor(1, "log")
        self._warm_up(index)

    def _warm_up(self, index: int) -> None:
        """Do the slow first-time work (threads, tables, waveforms) now, so that none of it delays a
        block of the stream."""
        self._logger.submit(lambda: None)  # This starts the logger's thread.
        self._transmitter.layout.scramble(0)
        self._source.take(0, 1)
        for token in range(1, burst.TOKENS + 1):
            burst.waveform(index, token)

    def introduce(self, origin: Origin) -> None:
        """Put `origin`, which names the node's host and radio, into every later Hello message."""
        self._hello = replace(self._hello, origin=origin)
        # A node that is already running sends the changed Hello at once, because a node that has
        # been admitted would otherwise send no further Hello.
        if self.now:
            self._send(self._hello)

    def run(self, interrupted: Callable[[], bool], wait_for_radio: bool = False) -> None:
        """Run the node until the run is complete or `interrupted`, and then close it. The radio is
        turned off however this ends."""
        with closing(self):
            self.play(interrupted, wait_for_radio)

    def play(self, interrupted: Callable[[], bool], wait_for_radio: bool = False) -> None:
        """Run the node until the run is complete or `interrupted`, without closing it afterwards.

        The caller calls `close`, because the radio may carry other nodes too.
        """
        self._radio = None if wait_for_radio else self._open_radio()
        try:
            while not (self._stopped or interrupted()):
                self._obey()
                self._call()
                try:
                    self._transmit()
                except RadioError as error:
                    self._lose_radio(error)
        finally:
            self._send(Trouble("leaving", "it was stopped"))
            if self._radio:
                self._radio.close()

    def close(self) -> None:
        """Wait until the log has been written, and close the node's source of observations."""
        with closing(self._source):
            self._logger.shutdown()

    def _received(self) -> list[Message]:
        """Give the messages that have come from the fusion center, without any malformed ones."""
        received: list[Message] = []
        for _, packet in self._link.receive():
            try:
                received += messages.unpack(packet)
            except messages.VersionError as error:
                raise RunError(f"node {self._name}: the fusion center speaks {error}") from None
            except MessageError:
                continue
        return received

    def _obey(self) -> None:
        """Read the messages that have come from the fusion center, and act on each."""
        for command in self._received():
            if isinstance(command, Emulate) and self._air.emulate:
                self._transmitter.emulation.take(command)
            if isinstance(command, Steer):
                if not self._transmitter.steer(command):
                    continue
            elif isinstance(command, Load | Values):
                self._transmitter.take(command)
                continue
            elif isinstance(command, Refused):
                raise RunError(f"node {self._name} was turned away: {command.reason}")
            elif isinstance(command, Wait | Stop):
                self._transmitter.mute()
                self._stopped = isinstance(command, Stop)
            elif not isinstance(command, Search):
                continue
            if self.now - self._heard > POWER_DOWN_AFTER:
                self._log(logging.INFO, "the fusion center is answering")
            self._heard = self.now
            # The fusion center's request for joining bursts is ignored until the transmit queue has
            # filled. Before that the stream's timing is unsteady, and the idle time has set the
            # underflow flag.
            if isinstance(command, Search) and self._blocks > self._air.tx_buffers:
                if self._transmitter.locked:
                    self._slipped_until = self._blocks + _FLAG_LAG
                self._transmitter.search(command.basis)

    def _call(self) -> None:
        """Repeat the node's faults to the fusion center at intervals.

        A Hello goes with them if the node is not transmitting, or has not heard from the fusion
        center lately.
        """
        self._report("source", self._source.trouble)
        if self.now >= self._next_call:
            self._next_call = self.now + _CALL_EVERY
            if self.now - self._heard > _CALL_EVERY or not self._transmitter.active:
                self._send(self._hello)
            for part, reason in self._troubles.items():
                if reason:
                    self._send(Trouble(part, reason))

    def _transmit(self) -> None:
        """Send the next block to the radio, or idle if the radio or the fusion center is gone."""
        block_time = self._air.block / self._air.sample_rate
        quiet = self.now - self._heard - self._transmitter.layout.duration
        if quiet > SILENT_AFTER:
            self._transmitter.mute()
        if self._radio is None or quiet > POWER_DOWN_AFTER:
            self._rest()
            return
        block, reports = self._transmitter.next_block()
        for report in reports:
            self._send(report)
        self._radio.write(block)
        self.now, self._blocks = self.now + block_time, self._blocks + 1
        if self._radio.underflowed() and self._transmitter.active:
            self._underflow()

    def _underflow(self) -> None:
        if self._blocks <= self._slipped_until:
            # This underflow is only reported, and starts no new search, because the fusion center
            # noticed it first and the node is already rejoining or has rejoined.
            self._send(Trouble("underflow", ""))
        else:
            self._send(Trouble("underflow", "its transmit queue ran dry"))
            self._transmitter.mute()
            self._transmitter.search()
        self._slipped_until = -1

    def _rest(self) -> None:
        """Wait briefly with the transmitter powered down, and reopen the radio if it has failed."""
        if self._radio and self._blocks:
            self._log(logging.WARNING, "lost the fusion center; the transmitter is off")
            self._radio.power_down()
        self._blocks, self._slipped_until = 0, -1
        if self._radio is None and self.now >= self._next_open:
            self._radio = self._open_radio()
            self._report("radio", "")
        self._sleep(_IDLE)
        self.now += _IDLE

    def _lose_radio(self, error: RadioError) -> None:
        self._transmitter.mute()
        if not self._troubles["radio"]:
            self._report("radio", str(error))
        if self._radio:
            self._radio.close()
        self._radio, self._next_open = None, self.now + _REOPEN_EVERY

    def _report(self, part: str, reason: str) -> None:
        reason = reason[:1000]
        if bool(reason) != bool(self._troubles[part]):
            self._troubles[part] = reason
            self._log(logging.WARNING, reason or f"its {part} is back")
            self._send(Trouble(part, reason))

    def _log(self, level: int, text: str) -> None:
        label = f"node {self._name}"
        self._logger.submit(log.log, level, text if text.startswith(label) else f"{label}: {text}")

    def _pass_on(self, sensed: messages.Sensed) -> None:
        # A reading from before the lock is dropped: it belongs to no step.
        if self._transmitter.locked:
            self._send(sensed)

    def _send(self, message: Message) -> None:
        self._link.send(b"", messages.encode(message))
