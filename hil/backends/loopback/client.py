"""An agent's side of the loopback backend: its radio, its clock, and its link in lockstep."""

import struct
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hil.backends.loopback.wire import AHEAD, NO_SAMPLES, Op, Reply, Request, Wait, Wire, connect
from testbed.arrays import Complex
from testbed.errors import RadioError, RunError
from testbed.link.sockets import Packet, Socket

_ENVELOPE = struct.Struct("<8sIQ")  # a mark, the sender's ticket, the message's number
_MARK = b"lockstep"
_MOST_HELD = 100_000  # messages that have come but are not yet due
_LOOK_EVERY = 16  # calls of `receive` between looks for messages that the air has not announced
_POLL = 0.1  # s
_GIVE_UP = 10.0  # s of the wall clock to wait for a message that the air says was sent


class LoopbackRadio:
    """A simulated TxRadio or RxRadio, which like a real one gives only samples and flags."""

    def __init__(self, client: "AirClient") -> None:
        self._call = client.call
        self._flag = False
        self._streaming = 0  # the bytes in a block while blocks are being written, and otherwise 0
        self._call(Op.OPEN)

    def write(self, block: Complex) -> None:
        self._streaming = 0
        self._flag |= self._call(Op.WRITE, np.ascontiguousarray(block, np.complex64).data).flag
        self._streaming = 8 * len(block)

    def read(self) -> Complex:
        reply = self._call(Op.READ)
        self._flag |= reply.flag
        return np.frombuffer(reply.iq, np.int16).astype(np.float32).view(np.complex64)

    def underflowed(self) -> bool:
        flag, self._flag = self._flag, False
        return flag

    overflowed = underflowed

    def power_down(self) -> None:
        size, self._streaming = self._streaming, 0
        if size:
            # The air may have answered this many writes in advance, so they must still be made.
            for _ in range(AHEAD):
                self._call(Op.WRITE, memoryview(bytes(size)), ending=True)
            self._call(Op.POWER_DOWN)

    def close(self) -> None:
        """Do nothing: the air itself powers a radio down when it fails or its agent detaches."""


class AirClient:
    """An agent's connection to the air. It also serves as the agent's Link.

    The messages themselves go through ZeroMQ, and the air sees only their numbers. In lockstep, a
    message that has come is held back until the air says that it is due.
    """

    def __init__(
        self,
        port: int,
        radio: int,
        link: Socket,
        lockstep: bool,
        label: str,
        interrupted: Callable[[], bool],
        wait: Wait | None = None,
    ) -> None:
        self.command_delay = 0.0  # s, while the simulator makes commands late or loses them
        self.slept = 0.0  # s
        self._port, self._radio, self._link, self._lockstep = port, radio, link, lockstep
        self._label, self._interrupted, self._wait = label, interrupted, wait
        self._wire: Wire[Reply] | None = None
        self._ticket = self._number = self._turns = 0
        self._tickets: dict[bytes, int] = {b"": 0}  # by peer; the fusion center's is 0
        self._sent: dict[int, int] = {}
        self._due: dict[int, int] = {}
        self._newly_due: set[int] = set()  # senders whose last due message may not have come yet
        self._arrived: dict[int, int] = {}
        self._held: list[tuple[int, int, bytes, bytes]] = []
        self._unheard: set[int] = set()  # senders whose messages do not get through

    def attach(self) -> bool:
        """Connect to the air if that has not been done, and return whether it could be reached."""
        if self._wire is None:
            try:
                self._wire = Wire(connect(self._port), Reply)
                self._sent, self._due, self._arrived, self._held = {}, {}, {}, []
                self._newly_due = set()
                self._wire.send(Request(Op.ATTACH, radio=self._radio))
                reply = self._wire.receive(self._wait)
            except OSError:
                self._hang_up()
                return False
            if reply.error:
                raise RunError(f"{self._label} was turned away: {reply.error}")
            self._ticket = reply.ticket
        return True

    def open_radio(self) -> LoopbackRadio:
        self.attach()
        return LoopbackRadio(self)

    def call(
        self, op: Op, iq: memoryview = NO_SAMPLES, seconds: float = 0.0, ending: bool = False
    ) -> Reply:
        """Send the air one request, and wait for its reply. Raises RadioError if it fails."""
        try:
            if self._wire is None:
                raise ConnectionError
            self._wire.send(Request(op, list(self._sent.items()), iq, seconds, ending=ending))
            self._sent.clear()
            reply = self._wire.receive(self._wait)
        except OSError:
            self._hang_up()
            raise RadioError(f"{self._label}: the simulated air has ended") from None
        self._due.update(reply.due)
        self._newly_due.update([sender for sender, _ in reply.due])
        self.command_delay = reply.command_delay
        if reply.error:
            raise RadioError(f"{self._label}: {reply.error}")
        return reply

    def sleep(self, seconds: float) -> None:
        """Let `seconds` of air time pass, or of the wall clock if the air has gone."""
        self.slept += seconds
        try:
            self.call(Op.SLEEP, seconds=seconds)
        except RadioError:
            time.sleep(seconds)

    def send(self, peer: bytes, data: bytes) -> None:
        if self._lockstep and self._wire and peer in self._tickets:
            self._number += 1
            self._sent[self._tickets[peer]] = self._number
            data = _ENVELOPE.pack(_MARK, self._ticket, self._number) + data
        self._link.send(peer, data)

    def receive(self) -> list[Packet]:
        # In lockstep the air announces every message of an attached agent. Messages from other
        # peers (`strangers`) are not announced, so the socket is also read now and then.
        self._turns += 1
        unasked = not (self._lockstep and self._wire) or self._turns % _LOOK_EVERY == 0
        strangers, waited = self._collect() if unasked or self._awaited() else [], 0.0
        while self._wire and self._newly_due and (late := self._awaited()):
            if not self._link.wait(_POLL):
                waited += _POLL
                if waited > _GIVE_UP or self._interrupted():
                    self._unheard |= late
            strangers += self._collect()
        if not self._held:
            return strangers
        due, held, self._held = [], sorted(self._held), []
        for message in held:
            sender, number, peer, data = message
            if number <= self._due.get(sender, 0) or not self._wire:
                due.append((peer, data))
            else:
                self._held.append(message)
        return due + strangers

    def close(self) -> None:
        if self._wire:
            with suppress(OSError):
                self._wire.send(Request(Op.DETACH, list(self._sent.items())))
                while True:  # closing with replies unread could lose that request
                    self._wire.receive(self._wait)
        self._hang_up()

    def _awaited(self) -> set[int]:
        """The senders of messages that are due and have not come."""
        late = set()
        for sender in self._newly_due:
            if self._arrived.get(sender, 0) < self._due[sender] and sender not in self._unheard:
                late.add(sender)
        self._newly_due = late
        return late

    def _collect(self) -> list[Packet]:
        strangers = []
        for peer, data in self._link.receive():
            if not (self._lockstep and data.startswith(_MARK) and len(data) >= _ENVELOPE.size):
                strangers.append((peer, data))
                continue
            _, sender, number = _ENVELOPE.unpack_from(data)
            self._tickets[peer], self._arrived[sender] = sender, number
            self._unheard.discard(sender)
            if len(self._held) < _MOST_HELD:
                self._held.append((sender, number, peer, data[_ENVELOPE.size :]))
        return strangers

    def _hang_up(self) -> None:
        if self._wire:
            self._wire.socket.close()
        self._wire = None
