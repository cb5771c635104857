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

MOST_BYTES = 128 << 10  # the most bytes in one message
PIECE_BYTES = 64 << 10
MOST_TABLE_BYTES = 32 << 20  # the most bytes in one node's table of readings
MOST_BUNDLE_BYTES = MOST_TABLE_BYTES + (2 << 20)  # the most bytes of a node's settings and table

REPEAT_EVERY = 0.25  # s between the repeats of an order, and between the renewals of a lease
LEASE = 1.5  # s without a message after which a host frees the radios that a controller holds

_ORDER, _PACKET = b"O", b"P"

Text = Annotated[str, Meta(max_length=1000)]
Token = Annotated[str, Meta(pattern="^[0-9a-f]{32}$", max_length=32)]
Count = Annotated[int, Meta(ge=0, le=2**53)]


class Message(Struct, frozen=True, tag=True):
    """The base of all orders and answers between a controller and a host."""


class Holder(Struct, frozen=True):
    """Identifies the controller that has reserved a radio, by a secret token and a name for
    messages.
    """

    token: Token
    who: Text


class Part(Struct, frozen=True):
    """Identifies one node in one run."""

    run: Token
    # `radio` is the number of the radio in the experiment, which is that of its first node.
    radio: Annotated[int, Meta(ge=1, le=0xFFFF)]

    @property
    def key(self) -> bytes:
        """The 18 bytes that name this run and node in a packet."""
        return bytes.fromhex(self.run) + self.radio.to_bytes(2)


class Needs(Struct, frozen=True):
    """The settings of a node that its host checks against its own limits: TX gain, frequency,
    sample rate, sensor and program.
    """

    tx_gain: float  # dB
    carrier: float  # Hz
    sample_rate: float  # Hz
    sensor: Text | None = None
    program: Text | None = None


class Ask(Message, frozen=True):
    """Asks a host to describe itself, and to say which controller is using it.

    The answer is `Facts`.
    """


class RadioOrder(Message, frozen=True):
    """The base of the orders that concern one of a host's radios."""

    radio: Text  # the radio's URI
    label: Text  # the radio's name in messages


class Offer(RadioOrder, frozen=True):
    """Asks whether the host would allow `needs`. No radio is touched. The answer is `Allowed`."""

    needs: Needs


class Hold(RadioOrder, frozen=True):
    """Asks the host to reserve the radio, or to keep it reserved for another LEASE seconds."""

    holder: Holder
    # `last_stop` repeats the value from the first `Allowed` answer that this controller got. If the
    # host's value has changed since, `testbed off` was used meanwhile, and the host refuses the
    # radio.
    last_stop: Text | None = None


class Release(RadioOrder, frozen=True):
    """Ends the controller's reservation of the radio."""

    holder: Holder


class Visit(RadioOrder, frozen=True):
    """Asks the host to call a method of the radio's driver. The answer is `Visited`."""

    method: Literal["identify", "silence", "require_idle", "look", "attributes", "libraries"]


class Off(RadioOrder, frozen=True):
    """The emergency stop. The answer is `TurnedOff`, `Working` or `Failure`.

    The host ends whatever uses the radio, refuses the radio to every controller that is running,
    and silences it. A host obeys this order from any version of af-testbed, so the format of the
    order and of its three answers must never change.
    """


class Measure(RadioOrder, frozen=True):
    """Asks the host to time the transfers of a reserved radio. The answer is `Visited`."""

    # `experiment` is YAML in which only the `air` section and one node's gain matter.
    experiment: Annotated[str, Meta(max_length=1 << 14)]


class Piece(RadioOrder, frozen=True):
    """Carries a piece of a node's settings and readings (its Bundle) to the host. With the last
    piece, the node is ready to start."""

    holder: Holder
    part: Part
    size: Annotated[int, Meta(ge=1, le=MOST_BUNDLE_BYTES)]
    offset: Count
    data: Annotated[bytes, Meta(max_length=PIECE_BYTES)]


class Poll(RadioOrder, frozen=True):
    """Tells a node on a host to wait, run or end, and asks for its statuses. The answer is
    `News`."""

    part: Part
    wish: Literal["wait", "run", "end"]
    returning: bool  # whether the node waits for a missing radio, instead of failing
    seen: Count  # the number of the node's statuses that the controller has received


class Done(Message, frozen=True):
    """The answer to an order that was carried out and has no result."""


class Allowed(Message, frozen=True):
    """The answer to an `Offer` that the host accepts."""

    last_stop: Text  # an id of the radio's latest emergency stop; empty if there was none


class TurnedOff(Message, frozen=True):
    """The answer to `Off`, once the radio is silent."""

    user: Text  # a process that could turn the radio on again, if there is one


class Working(Message, frozen=True):
    """A host's interim answer, which says that the order has arrived and is still being carried
    out.
    """


class Facts(Message, frozen=True):
    """The answer to `Ask`: the host's description, and the name of any controller that is using the
    host.
    """

    host: Host
    holder: Text | None


class Visited(Message, frozen=True):
    """The answer to `Visit` or `Measure`. Only the fields that the order asked for are set."""

    info: Info | None = None
    user: Text | None = None  # the process that can turn a silenced radio on again
    state: State | None = None
    times: tuple[float, float] = (0.0, 0.0)
    texts: dict[str, str] = {}  # the radio's attributes, or its libraries' versions


class News(Message, frozen=True):
    """The answer to `Poll`: the node's state, its new statuses, and its failure if it has one."""

    # `state` is "unknown" if the host has no record of the node, because the host has restarted or
    # had stopped hearing from its controller.
    state: Literal["unknown", "alive", "ended"]
    statuses: list[Status] = []
    seen: Count = 0  # how many statuses the controller has now been sent in all
    failure: Failure | None = None


Order = Ask | Offer | Hold | Release | Visit | Off | Measure | Piece | Poll
Answer = Done | Allowed | TurnedOff | Working | Facts | Visited | News | Failure


class Envelope(Struct, frozen=True):
    """The wrapper around every order to a host and every answer.

    Its format is the same in all releases, so that a difference in version can be reported.
    """

    version: Annotated[str, Meta(max_length=100)]
    number: Count  # the order's serial number, which its answer repeats
    body: msgspec.Raw

    def opened(self, kind: Any) -> Any:
        """Decode the order or answer in this Envelope as the type `kind`.

        Raises MessageError if it is malformed.
        """
        with explained(MessageError, "a malformed message", caught=DAMAGE):
            return msgspec.msgpack.decode(self.body, type=kind)


def sealed(number: int, message: Order | Answer, version: str = "") -> bytes:
    """Encode an order or an answer in its Envelope. `version` defaults to this release's."""
    body = msgspec.Raw(msgspec.msgpack.encode(message))
    return _ORDER + msgspec.msgpack.encode(Envelope(version or testbed.__version__, number, body))


def envelope_of(data: bytes) -> Envelope:
    """Decode the Envelope of an order or an answer. Raises MessageError if it is malformed."""
    with explained(MessageError, "a malformed message", caught=DAMAGE):
        if data[:1] != _ORDER:
            raise MessageError("a message of an unknown kind")
        return msgspec.msgpack.decode(data[1:], type=Envelope)


def wrapped(key: bytes, peer: bytes, data: bytes) -> bytes:
    """Wrap a packet of the agents' link, so that it can pass through a host's port.

    The 18 bytes of `key` name the run and the node, and `peer` is the node's process. A host passes
    `data` on without reading it.
    """
    return b"".join((_PACKET, key, bytes([len(peer)]), peer, data))


def unwrapped(data: bytes) -> tuple[bytes, bytes, bytes] | None:
    """Undo `wrapped`: give the key, the peer and the data, or None for any other message."""
    if data[:1] != _PACKET or len(data) < 20:
        return None
    end = 20 + data[19]
    return data[1:19], data[20:end], data[end:]
