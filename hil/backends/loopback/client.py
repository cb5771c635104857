"""An agent's side of the loopback backend: its radio, its clock, and its link in lockstep."""

import struct
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hil.backends.loopback.wire import (
    AHEAD,
    NO_SAMPLES,
    Op,
    Reply,
    Request,
    Stamp,
    Wait,
    Wire,
    connect,
)
from hil.process.jobs import Impair
from testbed.arrays import Complex
from testbed.errors import RadioError, RunError
from testbed.link.sockets import Packet, Socket
from testbed.radio.interface import samples_of

_ENVELOPE = struct.Struct("<8sIQ")  # a header: mark, sender's process id on the air, message number
_MARK = b"lockstep"
_MOST_HELD = 100_000  # the most messages that are held back until they are due
# In lockstep the link's socket is read once in this many calls of `receive` even if no message is
# due, to catch messages that the simulated air does not know of.
_LOOK_EVERY = 16
_POLL = 0.1  # s of one wait for a message that is due but has not arrived
_GIVE_UP = 10.0  # s of the wall clock after which a due message is given up as lost


class LoopbackRadio:
    """A simulated TxRadio or RxRadio, which like a real one gives only samples and flags."""

    def __init__(self, client: "AirClient", antennas: int = 1, adc_step: float = 1.0) -> None:
        """Open the simulated radio.

        `adc_step` is the size of one ADC step, in the units of the samples that `read` gives.
        """
        self._call, self._antennas, self._adc_step = client.call, antennas, np.float32(adc_step)
        self._flag = False
        self._streaming = 0  # a block's size in bytes while the radio transmits, and otherwise 0
        self._call(Op.OPEN)

    def write(self, block: Complex) -> None:
        self._streaming = 0
        self._flag |= self._call(Op.WRITE, np.ascontiguousarray(block, np.complex64).data).flag
        self._streaming = 8 * len(block)

    def read(self) -> Complex:
        reply = self._call(Op.READ)
        self._flag |= reply.flag
        samples = samples_of(np.frombuffer(reply.iq, np.int16), self._antennas)
        return samples if self._adc_step == 1 else samples * self._adc_step

    def underflowed(self) -> bool:
        flag, self._flag = self._flag, False
        return flag

    overflowed = underflowed

    def power_down(self) -> None:
        size, self._streaming = self._streaming, 0
        if size:
            # Blocks of zeros are written before powering down, because the simulated air may
            # already have answered up to AHEAD writes in advance, and expects their samples.
            for _ in range(AHEAD):
                self._call(Op.WRITE, memoryview(bytes(size)), ending=True)
            self._call(Op.POWER_DOWN)

    def close(self) -> None:
        """Do nothing.

        The simulated air powers a radio down by itself when the radio fails or its agent
        disconnects.
        """


class AirClient:
    """A process's connection to the simulated air for one radio, which one agent or several nodes
    use.
    """

    def __init__(
        self,
        port: int,
        radio: int,
        lockstep: bool,
        label: str,
        interrupted: Callable[[], bool],
        wait: Wait | None = None,
    ) -> None:
        self.slept = 0.0  # s of air time that the agent has asked to sleep, in all
        self.lockstep, self.interrupted = lockstep, interrupted
        self._port, self._radio, self._label, self._wait = port, radio, label, wait
        self._wire: Wire[Reply] | None = None
        self._ticket = 0
        self._links: dict[int, AirLink] = {}  # each agent's link, by the agent's number
        self._impairments: list[Impair] = []

    @property
    def is_attached(self) -> bool:
        return self._wire is not None

    def link_of(self, number: int, socket: Socket) -> "AirLink":
        """Make the Link of the agent `number`, which must be on this radio."""
        self._links[number] = AirLink(self, number, socket)
        return self._links[number]

    def ticket_of(self, number: int) -> int:
        """Give the ticket of agent `number`.

        A ticket is the id by which the simulated air tells an agent's present process from its
        earlier ones.
        """
        return self._ticket + number - self._radio

    def impairment(self, number: int) -> Impair | None:
        """Give the simulated faults' effect on node `number`, as the air last reported it, or
        None.
        """
        return next((each for each in self._impairments if each.radio == number), None)

    def attach(self) -> bool:
        """Connect to the simulated air unless already connected, and return whether there is a
        connection.
        """
        if self._wire is None:
            try:
                self._wire = Wire(connect(self._port), Reply)
                for link in self._links.values():
                    link.start_afresh()
                self._wire.send(Request(Op.ATTACH, radio=self._radio))
                reply = self._wire.receive(self._wait)
            except OSError:
                self._hang_up()
                return False
            if reply.error:
                raise RunError(f"{self._label} was turned away: {reply.error}")
            self._ticket = reply.ticket
        return True

    def open_radio(self, antennas: int = 1, adc_step: float = 1.0) -> LoopbackRadio:
        self.attach()
        return LoopbackRadio(self, antennas, adc_step)

    def call(
        self, op: Op, iq: memoryview = NO_SAMPLES, seconds: float = 0.0, ending: bool = False
    ) -> Reply:
        """Send the air one request, and wait for its reply. Raises RadioError if it fails."""
        try:
            if self._wire is None:
                raise ConnectionError
            self._wire.send(Request(op, self._take_stamps(), iq, seconds, ending=ending))
            reply = self._wire.receive(self._wait)
        except OSError:
            self._hang_up()
            raise RadioError(f"{self._label}: the simulated air has ended") from None
        for sender, receiver, number in reply.due:
            self._links[receiver - self._ticket + self._radio].note_due(sender, number)
        self._impairments = reply.impairments
        if reply.error:
            raise RadioError(f"{self._label}: {reply.error}")
        return reply

    def sleep(self, seconds: float) -> None:
        """Sleep for `seconds` of air time, or of wall-clock time if the simulated air has ended."""
        self.slept += seconds
        try:
            self.call(Op.SLEEP, seconds=seconds)
        except RadioError:
            time.sleep(seconds)

    def close(self) -> None:
        if self._wire:
            with suppress(OSError):
                self._wire.send(Request(Op.DETACH, self._take_stamps()))
                while True:  # All replies are read first, or closing could lose the DETACH.
                    self._wire.receive(self._wait)
        self._hang_up()

    def _take_stamps(self) -> list[Stamp]:
        """Give the ids of the last message that each agent has sent to each peer since the previous
        request to the air, and forget them."""
        stamps: list[Stamp] = []
        for agent, link in self._links.items():
            if link.sent:
                stamps += [(self.ticket_of(agent), *each) for each in link.sent.items()]
                link.sent.clear()
        return stamps

    def _hang_up(self) -> None:
        if self._wire:
            self._wire.socket.close()
        self._wire = None


class AirLink:
    """An agent's Link on `loopback`.

    The messages themselves go through ZeroMQ, and the simulated air is told only their numbers. In
    lockstep, a message that has arrived is held back until the air says that its delay is over.
    """

    def __init__(self, air: AirClient, agent: int, socket: Socket) -> None:
        self._air, self._agent, self._socket = air, agent, socket
        self._number = self._turns = 0
        # `_tickets` maps each peer's ZeroMQ identity to its id on the simulated air. The fusion
        # center's id is 0.
        self._tickets: dict[bytes, int] = {b"": 0}
        self._unheard: set[int] = set()  # senders whose messages are no longer waited for
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget all the messages in flight.

        Call this on reconnecting to the simulated air, which then knows nothing of them.
        """
        # `sent` maps a receiver's id to the number of the last message sent to it, until the
        # simulated air has been told.
        self.sent: dict[int, int] = {}
        self._due: dict[int, int] = {}
        # `_newly_due` holds the senders that have a message which is due but may not have arrived.
        self._newly_due: set[int] = set()
        self._arrived: dict[int, int] = {}
        self._held: list[tuple[int, int, bytes, bytes]] = []

    def note_due(self, sender: int, number: int) -> None:
        """Record that the sender's messages up to `number` have had time to arrive."""
        self._due[sender] = number
        self._newly_due.add(sender)

    def send(self, peer: bytes, data: bytes) -> None:
        air = self._air
        if air.lockstep and air.is_attached and peer in self._tickets:
            self._number += 1
            self.sent[self._tickets[peer]] = self._number
            data = _ENVELOPE.pack(_MARK, air.ticket_of(self._agent), self._number) + data
        self._socket.send(peer, data)

    def receive(self) -> list[Packet]:
        # In lockstep the socket is read when the simulated air says that a message is due. It is
        # also read now and then regardless, for messages from peers that the air does not know
        # (`strangers`).
        self._turns += 1
        is_attached = self._air.is_attached
        unasked = not (self._air.lockstep and is_attached) or self._turns % _LOOK_EVERY == 0
        strangers, waited = self._collect() if unasked or self._awaited() else [], 0.0
        while is_attached and self._newly_due and (late := self._awaited()):
            if not self._socket.wait(_POLL):
                waited += _POLL
                if waited > _GIVE_UP or self._air.interrupted():
                    self._unheard |= late
            strangers += self._collect()
        if not self._held:
            return strangers
        due, held, self._held = [], sorted(self._held), []
        for message in held:
            sender, number, peer, data = message
            if number <= self._due.get(sender, 0) or not is_attached:
                due.append((peer, data))
            else:
                self._held.append(message)
        return due + strangers

    def _awaited(self) -> set[int]:
        """Give the senders that have a message which is due but has not arrived."""
        late = set()
        for sender in self._newly_due:
            if self._arrived.get(sender, 0) < self._due[sender] and sender not in self._unheard:
                late.add(sender)
        self._newly_due = late
        return late

    def _collect(self) -> list[Packet]:
        strangers = []
        for peer, data in self._socket.receive():
            if not (self._air.lockstep and data.startswith(_MARK) and len(data) >= _ENVELOPE.size):
                strangers.append((peer, data))
                continue
            _, sender, number = _ENVELOPE.unpack_from(data)
            self._tickets[peer], self._arrived[sender] = sender, number
            self._unheard.discard(sender)
            if len(self._held) < _MOST_HELD:
                self._held.append((sender, number, peer, data[_ENVELOPE.size :]))
        return strangers
