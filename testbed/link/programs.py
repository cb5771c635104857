"""What a bench and the nodes' programs tell each other during `bench.ask`.

The bench gives an `Order`, and each program gives a `Reply`. Both are MessagePack, and no reply
holds a vector's values. An order may be megabytes long and the link may lose messages, so the order
travels as `Part`s, which the node confirms with a `Receipt`. Receipts also carry the reply.
"""

from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from testbed.errors import DAMAGE, MessageError
from testbed.link.messages import Count
from testbed.vectors import Arrays, Entries, Key

# The user's program on a node has its own socket on the agents' link. That socket's identity is the
# node's, followed by this suffix.
PEER_SUFFIX = b"/program"
PART = 7680  # bytes of an order or a reply in one message
MOST_ORDER = 256 << 20  # bytes
MOST_REPLY = 4 << 20  # bytes
MOST_ENTRIES = 10_000  # arrays in a program's dict


class _Tagged(msgspec.Struct, frozen=True, tag=True, array_like=True):
    pass


class PackedArray(msgspec.Struct, frozen=True, array_like=True):
    """One array of a message. Its type is always one of numbers, so nothing is unpickled."""

    key: Key
    dtype: Annotated[str, Meta(pattern=r"^[<>|][biufc]\d{1,2}$")]
    shape: tuple[Count, ...]
    data: bytes  # in C order


class Greet(_Tagged, frozen=True):
    """Asks whether the program has been loaded. The reply is `Done`."""


class Make(_Tagged, frozen=True):
    """Has the program make its vector from a message. The reply is `Made`."""

    call: Count
    arrays: list[PackedArray]

    @classmethod
    def of(cls, call: int, message: Arrays) -> "Make":
        packed = [PackedArray(k, x.dtype.str, x.shape, x.tobytes()) for k, x in message.items()]
        return cls(call, packed)

    def message(self) -> Any:
        """Give the message as the user passed it: an array, or a dict of arrays."""
        arrays = {
            x.key: np.frombuffer(x.data, x.dtype).reshape(x.shape).copy() for x in self.arrays
        }
        return arrays.get(None, arrays)


class Arrange(_Tagged, frozen=True):
    """Has the node weight, scale and rotate its vector, ready for the air. The reply is `Done`."""

    call: Count
    layout: Entries
    weights: list[tuple[float, float]]  # [nodes]: the real and the imaginary part
    sizes: list[float]  # [nodes]: the rms of each weighted vector, in the layout's scales


class Done(_Tagged, frozen=True):
    pass


class Made(_Tagged, frozen=True):
    """The shape and the rms of each array that a program has made."""

    entries: Annotated[Entries, Meta(min_length=1, max_length=MOST_ENTRIES)]


class Failed(_Tagged, frozen=True):
    """The reply to any order that could not be carried out."""

    reason: str


Order = Greet | Make | Arrange
Reply = Done | Made | Failed


class Part(_Tagged, frozen=True):
    """From the fusion center: the next bytes of an order, or with no data a call for a Receipt."""

    serial: Count  # grows with each order
    size: Annotated[int, Meta(ge=1, le=MOST_ORDER)]  # of the whole order
    offset: Count
    data: bytes
    has_of_reply: Count  # the bytes of the reply that have reached the fusion center


class Receipt(_Tagged, frozen=True):
    """From a node: how much of an order has come, and the next bytes of the reply."""

    serial: Count
    has_of_order: Count
    size: Annotated[int, Meta(ge=0, le=MOST_REPLY)]  # of the whole reply, or 0 until there is one
    offset: Count
    data: bytes


encode = msgspec.msgpack.encode


def decode(data: bytes | memoryview, kind: Any) -> Any:
    """Decode a message of the type `kind`. Raises MessageError."""
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except DAMAGE as error:
        raise MessageError(f"a malformed message: {error}") from None
