"""What a fusion center does for any payload: it admits the nodes, and keeps them locked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar, runtime_checkable

import numpy as np

from fc.admission.roster import Roster
from fc.admission.startup import StartupWatch
from fc.control.commander import Aim, Commander
from fc.receiver.backlog import Backlog, Frame
from fc.receiver.receiver import Continuity, Receiver, Reception
from testbed.arrays import Complex, Flags
from testbed.errors import MessageError
from testbed.experiment import Experiment
from testbed.link import messages
from testbed.link.messages import (
    Burst,
    FromFc,
    Hello,
    Message,
    Refused,
    Report,
    Steer,
    Trouble,
    Wait,
)
from testbed.link.sockets import Packet
from testbed.payload import Prediction, payload_of
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import Event, EventKind, OnEvent

Result = TypeVar("Result")
Mail = dict[int, list[FromFc]]  # messages that are to be sent, by node

_TROUBLE_LASTS = 0.35  # A node's trouble is over when it has not mentioned it for so many seconds.
_NOTICE_EVERY = 1.0  # seconds between events about peers that are not nodes


class Tap(Protocol):
    """A recorder that is shown every message and frame that the receiver gets, in order, so that a
    replay can repeat them."""

    def note(self, node: int, message: Message) -> None: ...

    def take(self, samples: Complex, continuity: Continuity) -> None: ...


@runtime_checkable
class GapTap(Protocol):
    """A tap that is also told how many samples the radio has dropped, once the nodes show it."""

    def lost(self, samples: int) -> None: ...


class Hub(ABC, Generic[Result]):
    """The base of a fusion center, which admits the nodes and keeps them locked. Call `hear` for
    each packet, and for each frame `command` and then `estimate`."""

    def __init__(
        self,
        experiment: Experiment,
        on_event: OnEvent,
        tap: Tap | None = None,
        radio: Capabilities = PLUTO,
    ) -> None:
        self.experiment = experiment
        self.receiver = Receiver(experiment, self._event, radio)
        layout = self.receiver.layout
        self.commander = Commander(layout, self.receiver.last)
        self.roster = Roster(experiment, layout.duration)
        self.startup = StartupWatch(experiment)
        self.muted: set[int] = set()  # the nodes that are told to stay silent
        self.may_start = True  # whether step 0 may begin; a check or an emulation holds it back
        # A sensor's readings go to whoever keeps the record, and never to the receiver.
        self.on_sensed: Callable[[int, messages.Sensed], None] = lambda node, message: None
        self.now = 0.0  # seconds of air that have been received
        self._silence: Complex = np.zeros(layout.nodes, complex)  # gains with which no data is sent
        self._on_event, self._tap = on_event, tap
        self._backlog, self._needs_reports = Backlog(layout), payload_of(experiment).needs_reports
        self._outbox: list[Packet] = []  # packets that go out before the next frame's commands
        self._turns = [self._watch_nodes]
        # When each trouble will count as over, by (node, part).
        self._troubles: dict[tuple[int, str], float] = {}
        self._away: Flags = np.zeros(layout.nodes, bool)  # the nodes whose sensor is down
        self._next_notice: dict[str | None, float] = {}

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether the run is complete."""

    @abstractmethod
    def estimate(self) -> Result | None:
        """Do the work that could wait until the commands were sent, and give the frame's result."""

    @abstractmethod
    def _take(self, heard: Reception) -> None:
        """Read the payload of the frame that has just been received."""

    def _gains(self, aim: Aim) -> tuple[Complex, Prediction | None]:
        """The gains [nodes] for a coming frame, and what the nodes are to subtract in it."""
        return self._silence, None

    def _attachments(self) -> Mail:
        """Give the payload's own messages by node, which go in one packet with its next command."""
        return {}

    def hear(self, peer: bytes, data: bytes) -> None:
        """Take a packet from the link."""
        try:
            message = messages.decode(data)
        except messages.VersionError as error:
            self._refuse(peer, None, f"it speaks {error}")
            return
        except MessageError as error:
            self._notice(EventKind.BAD_MESSAGE, None, f"dropped {error}")
            return
        node = self.roster.heard(peer, self.now)
        if node is None:
            if isinstance(message, Hello):
                self._admit(peer, message)
        elif isinstance(message, Report):
            self._note_answer(node)
            self.commander.lead.note(node, message.lead)
            if self._needs_reports:
                self._backlog.note(node, message.frame)
            self._note(node, message)
        elif isinstance(message, messages.Sensed):
            self.on_sensed(node, message)
        elif isinstance(message, Trouble):
            self._trouble(node, message)
        else:
            self._note_answer(node)
            if isinstance(message, Hello):
                self.roster.note_origin(node, message)
            elif isinstance(message, Burst):
                if message.asked is not None:
                    frames = self.receiver.frame - message.asked
                    self.roster.members[node].round_trip = frames * self.receiver.layout.duration
                self._note(node, message)

    def due(self, frame: Frame) -> Iterator[Frame]:
        """Take a frame from the radio, and give the frames that are now ready for `command`.

        Only a payload that cannot be read without the nodes' reports ever holds a frame back.
        """
        for ready in self._backlog.pass_on(frame, self.receiver.locks.sending):
            if not self.done:
                yield ready

    def command(self, samples: Complex, continuity: Continuity) -> list[Packet]:
        """Receive and read a frame, and give the packets that must now be sent."""
        receiver = self.receiver
        self._receive(samples, continuity)
        if receiver.ledger.first_frame is None and self.may_start:
            self.startup.check(self.now, self.roster, receiver)

        # Step 0 is planned later by the number of frames in the backlog. The commands' lead takes a
        # while to adapt to those frames, and no node may miss step 0.
        margin = len(self._backlog) if self.may_start else None
        aim = self.commander.aim(receiver.last, self._away, margin)
        table, commands = self.commander.commands(receiver.last, aim, *self._gains(aim))
        if steer := next((c for c in commands if isinstance(c, Steer)), None):
            receiver.ledger.add_commands(table, steer)
        attachments = self._attachments()
        packets, self._outbox = self._outbox, []
        for node, command in enumerate(commands):
            if peer := self.roster.members[node].peer:
                if self._tap and isinstance(command, Steer):
                    self._tap.note(node, command)
                mail = [Wait() if node in self.muted else command, *attachments.get(node, ())]
                for packet in messages.pack(mail):
                    packets.append((peer, packet))
        return packets

    def before_each_frame(self, turn: Callable[[], None]) -> None:
        """Have `turn` called before each frame is received. It may `send` messages to the nodes."""
        self._turns.append(turn)

    def send(self, node: int, message: Message) -> None:
        """Send a message to a node, if it is connected, ahead of the next frame's commands."""
        if peer := self.roster.members[node].peer:
            self._outbox.append((peer, messages.encode(message)))

    def to_all(self, message: Message) -> list[Packet]:
        """The packets that send `message` to every node that has connected."""
        return [(m.peer, messages.encode(message)) for m in self.roster.members if m.peer]

    def _receive(self, samples: Complex, continuity: Continuity) -> None:
        """Pass a frame's samples to the tap and the receiver, and read the frame's payload."""
        receiver = self.receiver
        for turn in self._turns:
            turn()
        if self._tap:
            self._tap.take(samples, continuity)
        lost = receiver.lost_samples
        self._take(receiver.take(samples, continuity))
        if receiver.lost_samples > lost and isinstance(self._tap, GapTap):
            self._tap.lost(round(receiver.lost_samples))
        self.now += receiver.layout.duration

    def _note_answer(self, node: int) -> None:
        """Record that a node is answering, and log its return if it was lost."""
        if self.roster.members[node].lost:
            self.roster.members[node].lost = False
            self.receiver.event(EventKind.JOINED, node, "it is answering again")

    def _admit(self, peer: bytes, hello: Hello) -> None:
        verdict = self.roster.admit(peer, hello, self.now)
        if isinstance(verdict, str):
            self._refuse(peer, hello.name if hello.name in self.experiment.names else None, verdict)
        elif verdict is not None:
            # Of the node's settings, only the one that a replay needs goes into the journal.
            kept = dict(hello.settings.items() & messages.READ_ONCE.items())
            self._note(verdict, Hello(hello.name, kept))
            self.receiver.event(EventKind.JOINED, verdict, "connected")

    def _refuse(self, peer: bytes, name: str | None, reason: str) -> None:
        self._outbox.append((peer, messages.encode(Refused(reason[:1000]))))
        self._notice(EventKind.REFUSED, name, reason)

    def _notice(self, kind: EventKind, name: str | None, text: str) -> None:
        """Log something that any peer can cause, but not so often that it fills the disk."""
        key = f"{kind} {name} {text[:16]}" if kind == EventKind.REFUSED else kind
        if self.now >= self._next_notice.get(key, 0.0):
            self._next_notice[key] = self.now + _NOTICE_EVERY
            self.receiver.event(kind, self.experiment.names.index(name) if name else None, text)

    def _trouble(self, node: int, trouble: Trouble) -> None:
        key = (node, trouble.part)
        if trouble.part == "leaving":
            self.roster.members[node].lost = True
            self.receiver.event(EventKind.LOST, node, trouble.reason)
        elif trouble.part == "underflow" or (trouble.reason and key not in self._troubles):
            reason = trouble.reason or "its transmit queue ran dry"
            self.receiver.event(EventKind(trouble.part), node, reason)
        if trouble.part in ("radio", "source") and (trouble.reason or key in self._troubles):
            self._troubles[key] = self.now + (_TROUBLE_LASTS if trouble.reason else 0.0)
        self._note(node, trouble)

    def _watch_nodes(self) -> None:
        for node in self.roster.newly_lost(self.now):
            self.receiver.event(EventKind.LOST, node, "it has stopped answering")
            self._note(node, Trouble("leaving", "it has stopped answering"))
        if self._troubles:
            for node, part in [key for key, until in self._troubles.items() if until <= self.now]:
                del self._troubles[node, part]
                if not self.roster.members[node].lost:
                    self.receiver.event(EventKind.RECOVERED, node, f"its {part} is back")
            self._away[:] = False
            self._away[[node for node, part in self._troubles if part == "source"]] = True

    def _note(self, node: int, message: Message) -> None:
        if self._tap:
            self._tap.note(node, message)
        self.receiver.note(node, message)

    def _event(self, event: Event) -> None:
        self.startup.note(event)
        self._on_event(event)
