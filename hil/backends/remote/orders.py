"""What a controller and a host tell each other.

A host binds one ZeroMQ ROUTER, and the controller connects DEALERs to it. An order or an answer is
the byte `O` and then an `Envelope` in MessagePack. Ends whose versions of af-testbed differ name
each other's version and do no more, except that a host obeys `Off`. Any order may be answered with
`Working` or `Failure`. The agents' messages use the same port (see `wrapped`).

The controller asks, and repeats an order until it is answered. So every order may be carried out
twice, and a lost message or a new connection needs no other care.
"""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

import testbed
from hil.process.jobs import Failure
from hil.process.progress import Status
from testbed.errors import DAMAGE, MessageError, explained
from testbed.radio.driver import Info, State
from testbed.recording.provenance import Host

MOST_BYTES = 128 << 10  # of a message
PIECE_BYTES = 64 << 10
MOST_TABLE_BYTES = 32 << 20  # for each node
MOST_PARCEL_BYTES = MOST_TABLE_BYTES + (2 << 20)  # with the experiment's text

REPEAT_EVERY = 0.25  # s between the repeats of an order, and between the renewals of a lease
LEASE = 1.5  # s of silence after which a host takes its controller for gone

_ORDER, _PACKET = b"O", b"P"

Text = Annotated[str, Meta(max_length=1000)]
Token = Annotated[str, Meta(pattern="^[0-9a-f]{32}$", max_length=32)]
Count = Annotated[int, Meta(ge=0, le=2**53)]


class Message(Struct, frozen=True, tag=True):
    pass


class Holder(Struct, frozen=True):
    """A controller. The token is known only to it and its hosts."""

    token: Token
    who: Text


class Part(Struct, frozen=True):
    """One node in one run."""

    run: Token
    radio: Annotated[int, Meta(ge=1, le=0xFFFF)]  # its number in the experiment

    @property
    def key(self) -> bytes:
        return bytes.fromhex(self.run) + self.radio.to_bytes(2)


class Needs(Struct, frozen=True):
    """What a run asks of a host that the host may have ruled out."""

    tx_gain: float  # dB
    carrier: float  # Hz
    sample_rate: float  # Hz
    sensor: Text | None = None
    program: Text | None = None


class Ask(Message, frozen=True):
    """Who are you, and who has you? The answer is `Facts`."""


class RadioOrder(Message, frozen=True):
    radio: Text  # its URI
    label: Text  # its name in messages


class Offer(RadioOrder, frozen=True):
    """Would you allow this? No radio is touched. The answer is `Allowed`."""

    needs: Needs


class Hold(RadioOrder, frozen=True):
    """Reserve the radio, or keep it for another LEASE seconds."""

    holder: Holder
    last_stop: Text | None = None  # from the first `Allowed` that the holder got


class Release(RadioOrder, frozen=True):
    holder: Holder


class Visit(RadioOrder, frozen=True):
    """Call this method of the radio's driver. The answer is `Visited`."""

    method: Literal["identify", "silence", "require_idle", "look"]


class Off(RadioOrder, frozen=True):
    """The emergency stop. The answer is `TurnedOff`, `Working` or `Failure`.

    The host ends whatever uses the radio, refuses the radio to every controller that is running,
    and silences it. It obeys whatever the sender's version is, so these four must never change.
    """


class Measure(RadioOrder, frozen=True):
    """Time the transfers of a radio that is held. The answer is `Visited`."""

    experiment: Annotated[str, Meta(max_length=1 << 14)]  # with the air, and one node's gain


class Piece(RadioOrder, frozen=True):
    """Some bytes of a node's parcel. With the last of them, the node is ready to start."""

    holder: Holder
    part: Part
    size: Annotated[int, Meta(ge=1, le=MOST_PARCEL_BYTES)]
    offset: Count
    data: Annotated[bytes, Meta(max_length=PIECE_BYTES)]


class Poll(RadioOrder, frozen=True):
    """What the node is to be doing. The answer is `News`."""

    part: Part
    wish: Literal["wait", "run", "end"]
    returning: bool  # The node is to wait for its radio, and not to fail without one.
    seen: Count  # statuses that the controller has had


class Done(Message, frozen=True):
    pass


class Allowed(Message, frozen=True):
    last_stop: Text  # It changes with each emergency stop, and is empty before the first.


class TurnedOff(Message, frozen=True):
    user: Text  # a process that could turn the radio on again, if there is one


class Working(Message, frozen=True):
    """The order has arrived, and its answer is still to come."""


class Facts(Message, frozen=True):
    host: Host
    holder: Text | None


class Visited(Message, frozen=True):
    info: Info | None = None
    user: Text | None = None  # the process that can turn a silenced radio on again
    state: State | None = None
    times: tuple[float, float] = (0.0, 0.0)


class News(Message, frozen=True):
    # The part is unknown to a host that has restarted, or that has given its controller up.
    state: Literal["unknown", "alive", "ended"]
    statuses: list[Status] = []
    seen: Count = 0  # for the next poll
    failure: Failure | None = None


Order = Ask | Offer | Hold | Release | Visit | Off | Measure | Piece | Poll
Answer = Done | Allowed | TurnedOff | Working | Facts | Visited | News | Failure


class Envelope(Struct, frozen=True):
    """The wrapper of every order and answer. Its form is the same in all versions."""

    version: Annotated[str, Meta(max_length=100)]
    number: Count  # An answer has the number of its order.
    body: msgspec.Raw

    def opened(self, kind: Any) -> Any:
        with explained(MessageError, "a malformed message", caught=DAMAGE):
            return msgspec.msgpack.decode(self.body, type=kind)


def sealed(number: int, message: Order | Answer, version: str = "") -> bytes:
    """The bytes of an order or an answer, which says that it is of that version, or else ours."""
    body = msgspec.Raw(msgspec.msgpack.encode(message))
    return _ORDER + msgspec.msgpack.encode(Envelope(version or testbed.__version__, number, body))


def envelope_of(data: bytes) -> Envelope:
    with explained(MessageError, "a malformed message", caught=DAMAGE):
        if data[:1] != _ORDER:
            raise MessageError("a message of an unknown kind")
        return msgspec.msgpack.decode(data[1:], type=Envelope)


def wrapped(key: bytes, peer: bytes, data: bytes) -> bytes:
    """A packet of the agents' link, to or from the process `peer` of the part with that `key`.

    The key's 18 bytes name the run and the node. A host passes `data` on without reading it.
    """
    return b"".join((_PACKET, key, bytes([len(peer)]), peer, data))


def unwrapped(data: bytes) -> tuple[bytes, bytes, bytes] | None:
    """The key, the peer and the data, or None if this is no such packet."""
    if data[:1] != _PACKET or len(data) < 20:
        return None
    end = 20 + data[19]
    return data[1:19], data[20:end], data[end:]
