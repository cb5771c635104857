"""The frames in which SoapyRemote sends calls and their answers.

A frame is a header, some values and a trailer. A value is one byte for its type and then its
content, which is big-endian. The content of a compound value is made of further typed values.
"""

import math
import struct
from enum import IntEnum
from io import BytesIO
from typing import IO, Any, NamedTuple

LONGEST_FRAME = 65536  # bytes; a real client's calls take a few hundred
_HEADER = struct.Struct(">4sII")  # a mark, the protocol's version, and the frame's bytes
_MARK, _TRAILER = b"SRPC", b"CPRS"
# From this version of SoapyRemote's protocol on, a range of gains or frequencies includes its step.
_VERSION = 0x400
_MANTISSA_BITS = 53


class Type(IntEnum):
    """The types of the values that a virtual radio takes or gives."""

    CHAR = 0
    BOOL = 1
    INT = 2
    LONG = 3
    FLOAT = 4
    TEXT = 6
    RANGE = 7
    RANGES = 8
    TEXTS = 9
    FLOATS = 10
    KWARGS = 11
    KWARGS_LIST = 12
    EXCEPTION = 13
    VOID = 14
    CALL = 15
    SIZES = 16
    ARG_INFOS = 18


class Range(NamedTuple):
    """The values that a setting can take. A `step` of 0 stands for any value between the ends."""

    lowest: float
    highest: float
    step: float = 0.0

    def nearest(self, value: float) -> float:
        """Give the value in the range that is nearest to `value`."""
        value = min(max(value, self.lowest), self.highest)
        return round(value / self.step) * self.step if self.step else value


class RemoteError(Exception):
    """A call has failed. The client gets the text as the protocol's exception."""


_NUMBERS = {
    Type.CHAR: struct.Struct(">b"),
    Type.BOOL: struct.Struct(">?"),
    Type.INT: struct.Struct(">i"),
    Type.LONG: struct.Struct(">q"),
}
_ITEMS = {  # the type of the items in each kind of list
    Type.RANGES: Type.RANGE,
    Type.TEXTS: Type.TEXT,
    Type.FLOATS: Type.FLOAT,
    Type.KWARGS_LIST: Type.KWARGS,
    Type.SIZES: Type.INT,
}


def pack(kind: Type, value: Any = None) -> bytes:
    """Give the bytes of one typed value."""
    if kind in _NUMBERS:
        parts = [_NUMBERS[kind].pack(value)]
    elif kind in _ITEMS:
        parts = [pack(Type.INT, len(value)), *(pack(_ITEMS[kind], item) for item in value)]
    elif kind is Type.FLOAT:
        fraction, exponent = math.frexp(value)
        mantissa = int(math.ldexp(fraction, _MANTISSA_BITS))
        parts = [pack(Type.INT, exponent), pack(Type.LONG, mantissa)]
    elif kind is Type.TEXT:
        parts = [pack(Type.INT, len(value.encode())), value.encode()]
    elif kind is Type.RANGE:
        parts = [pack(Type.FLOAT, number) for number in value]
    elif kind is Type.KWARGS:
        texts = [pack(Type.TEXT, text) for pair in value.items() for text in pair]
        parts = [pack(Type.INT, len(value)), *texts]
    elif kind is Type.EXCEPTION:
        parts = [pack(Type.TEXT, value)]
    elif kind is Type.ARG_INFOS:  # The virtual radios describe none of their arguments.
        parts = [pack(Type.INT, 0)]
    else:
        parts = []
    return bytes([kind]) + b"".join(parts)


def frame(values: bytes) -> bytes:
    """Put packed values into a frame."""
    length = _HEADER.size + len(values) + len(_TRAILER)
    return _HEADER.pack(_MARK, _VERSION, length) + values + _TRAILER


class Values:
    """The values of one frame that has arrived, to be taken in their order."""

    def __init__(self, incoming: IO[bytes]) -> None:
        """Read the next frame. Raises EOFError if the connection has ended, or if the bytes are no
        frame, in which case the start of the next frame cannot be found."""
        header = incoming.read(_HEADER.size)
        if len(header) < _HEADER.size:
            raise EOFError
        mark, _, length = _HEADER.unpack(header)
        if mark != _MARK or not _HEADER.size < length <= LONGEST_FRAME:
            raise EOFError
        rest = incoming.read(length - _HEADER.size)
        if len(rest) < length - _HEADER.size or not rest.endswith(_TRAILER):
            raise EOFError
        self._unread = BytesIO(rest.removesuffix(_TRAILER))

    def take(self, kind: Type) -> Any:
        """Give the next value. Raises RemoteError unless it is a whole value of that type."""
        if self._bytes(1)[0] != kind:
            raise RemoteError(f"the call lacks a value of type {kind.name}")
        if kind in _NUMBERS:
            return _NUMBERS[kind].unpack(self._bytes(_NUMBERS[kind].size))[0]
        if kind is Type.FLOAT:
            exponent, mantissa = self.take(Type.INT), self.take(Type.LONG)
            try:
                return math.ldexp(mantissa, exponent - _MANTISSA_BITS)
            except OverflowError:
                raise RemoteError("the call holds a number that is too large") from None
        number = self.take(Type.INT)  # a length, or the number of a call
        if kind is Type.TEXT:
            return self._bytes(number).decode(errors="replace")
        if kind is Type.KWARGS:
            return {self.take(Type.TEXT): self.take(Type.TEXT) for _ in range(number)}
        if kind in _ITEMS:
            return [self.take(_ITEMS[kind]) for _ in range(number)]
        return number

    def _bytes(self, count: int) -> bytes:
        data = self._unread.read(count)
        if len(data) != count:
            raise RemoteError("the call ends in the middle of a value")
        return data
