"""The iiod text protocol on one connection.

A command is a line. A reply starts with a line holding an integer: a length, or minus an errno.
"""

import contextlib
import errno
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from hil.sim.pacing import Unplugged
from hil.virtual.pluto import VirtualPluto
from hil.virtual.streams import LARGEST_BLOCK, Stream, from_wire, sample_size, to_wire
from hil.virtual.tree import Attribute, Attributes, Refused

LONGEST_LINE = 1024  # the most bytes in an iiod command's line
LONGEST_VALUE = 65536  # the most bytes in an attribute's value
# A virtual Pluto reports iiod version 0.24. A libiio client needs seven characters after the second
# dot.
VERSION = b"0.24.virtual\n"


@dataclass
class _Buffer:
    """One iiod connection's open buffer on a stream of samples."""

    stream: Stream
    samples: int
    mask: int
    pushed: bool = False
    unread: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int16))


class IiodSession:
    """Answers one client's iiod commands on a virtual Pluto."""

    def __init__(
        self, pluto: VirtualPluto, incoming: IO[bytes], send: Callable[[bytes], object]
    ) -> None:
        self._pluto = pluto
        self._incoming = incoming
        self._send = send
        self._asked = 0.0  # the air time at which the current iiod command arrived
        self._buffers: dict[Stream, _Buffer] = {}
        self._commands: dict[str, Callable[[list[str]], object]] = {
            "VERSION": lambda _: self._send(VERSION),
            "PRINT": lambda _: self._reply_with(self._pluto.description),
            "TIMEOUT": self._timeout,
            "GETTRIG": self._trigger,
            "SETTRIG": self._trigger,
            "READ": self._read,
            "WRITE": self._write,
            "SET": self._set,
            "OPEN": self._open,
            "CLOSE": self._close,
            "READBUF": self._read_buffer,
            "WRITEBUF": self._write_buffer,
        }

    def serve(self) -> None:
        """Answer the client's commands until it leaves or the radio is unplugged, and then close
        its buffers.
        """
        try:
            with contextlib.suppress(EOFError, OSError, Unplugged):
                while True:
                    self._serve_one()
        finally:
            for stream in self._buffers:
                with contextlib.suppress(Unplugged):
                    stream.close()

    def _serve_one(self) -> None:
        line = self._incoming.readline(LONGEST_LINE)
        if not line.endswith(b"\n"):
            if len(line) < LONGEST_LINE:
                raise EOFError
            self._give_up()
        verb, *words = line.decode("ascii", "replace").split() or [""]
        verb = verb.upper()
        if verb in ("EXIT", "QUIT"):
            raise EOFError
        if verb:
            self._asked = self._pluto.answer()
            try:
                # An unknown command is refused. That includes BINARY, whose refusal makes a libiio
                # 1.x client use the text protocol.
                if verb not in self._commands:
                    raise Refused
                if verb in ("READ", "WRITE"):
                    self._pluto.exchange()
                self._commands[verb](words)
            except Refused as refusal:
                self._reply(-refusal.code)

    def _give_up(self) -> None:
        """Answer with an error and close the connection.

        This is for input so long that the start of the next command cannot be found.
        """
        self._reply(-errno.EINVAL)
        raise EOFError

    def _reply(self, value: int) -> None:
        self._send(b"%d\n" % value)

    def _reply_with(self, data: bytes) -> None:
        self._send(b"%d\n%s\n" % (len(data), data))

    def _take(self, count: int) -> bytes:
        data = self._incoming.read(count)
        if len(data) < count:
            raise EOFError
        return data

    def _timeout(self, words: list[str]) -> None:
        whole(*exactly(1, words))
        self._reply(0)

    def _trigger(self, words: list[str]) -> None:
        self._pluto.device(*exactly(1, words[:1]))
        raise Refused(errno.ENOENT)

    def _read(self, words: list[str]) -> None:
        group, rest = group_of(self._pluto, words)
        with self._pluto.lock:
            if rest:
                data = _value(find(group, rest))
            else:  # With no name given, every attribute is sent, with its length and padding.
                values = [_value(group[name]) for name in sorted(group)]
                data = b"".join(len(v).to_bytes(4, "big") + v + bytes(-len(v) % 4) for v in values)
        self._reply_with(data)

    def _write(self, words: list[str]) -> None:
        length = whole(*exactly(1, words[-1:]))
        if length > LONGEST_VALUE:
            self._give_up()
        text = self._take(length).partition(b"\0")[0].decode("ascii", "replace").strip()
        attribute = find(*group_of(self._pluto, words[:-1]))
        if attribute.write is None:
            raise Refused(errno.EACCES)
        with self._pluto.lock:
            attribute.write(text)
        self._reply(length)

    def _set(self, words: list[str]) -> None:
        device, what, count = exactly(3, words)
        if what.upper() != "BUFFERS_COUNT":
            raise Refused
        self._pluto.stream(device).set_buffers(whole(count))
        self._reply(0)

    def _open(self, words: list[str]) -> None:
        cyclic = len(words) == 4 and words[3].upper() == "CYCLIC"
        device, samples, mask = exactly(3, words[:3] if cyclic else words)
        stream = self._pluto.stream(device)
        if not re.fullmatch("[0-9a-fA-F]{8}", mask):
            raise Refused
        if stream in self._buffers:
            raise Refused(errno.EBUSY)
        buffer = _Buffer(stream, whole(samples), int(mask, 16))
        stream.open(buffer.samples, buffer.mask, cyclic)
        self._buffers[stream] = buffer
        self._reply(0)

    def _close(self, words: list[str]) -> None:
        stream = self._pluto.stream(*exactly(1, words))
        if self._buffers.pop(stream, None) is None:
            raise Refused(errno.ENXIO)
        stream.close()
        self._reply(0)

    def _transfer(self, words: list[str], output: bool) -> tuple[_Buffer, int]:
        """Parse the "device bytes" of a READBUF or WRITEBUF command. Give the open buffer and the
        number of samples."""
        device, length = exactly(2, words)
        buffer = self._buffers.get(self._pluto.stream(device))
        if buffer is None or buffer.stream.output != output:
            raise Refused(errno.EBADF)
        samples, odd = divmod(whole(length), sample_size(buffer.mask))
        if odd or not 0 < samples <= LARGEST_BLOCK // 4:
            raise Refused
        return buffer, samples

    def _read_buffer(self, words: list[str]) -> None:
        buffer, samples = self._transfer(words, output=False)
        mask = b"%08x\n" % buffer.mask  # The channel mask goes with the first chunk only.
        while samples:
            if not len(buffer.unread):
                buffer.unread = self._pluto.receive(self._asked)
            chunk, buffer.unread = buffer.unread[:samples], buffer.unread[samples:]
            data = to_wire(chunk, buffer.mask)
            self._send(b"%d\n%s%s" % (len(data), mask, data))
            samples, mask = samples - len(chunk), b""

    def _write_buffer(self, words: list[str]) -> None:
        buffer, samples = self._transfer(words, output=True)
        if buffer.stream.cyclic and (buffer.pushed or samples > buffer.samples):
            raise Refused(errno.EBUSY)
        size = sample_size(buffer.mask)
        self._reply(0)
        for start in range(0, samples, buffer.samples):
            data = self._take(min(buffer.samples, samples - start) * size)
            self._pluto.transmit(from_wire(data, buffer.mask), self._asked)
        buffer.pushed = True
        self._reply(samples * size)


def _value(attribute: Attribute) -> bytes:
    return f"{attribute.read()}\0".encode()


def exactly(count: int, words: list[str]) -> list[str]:
    """Give `words`, or raise Refused unless there are exactly `count` of them."""
    if len(words) != count:
        raise Refused
    return words


def whole(word: str) -> int:
    """Parse a whole number, or raise Refused."""
    if not word.isdecimal():
        raise Refused
    return int(word)


def group_of(pluto: VirtualPluto, words: list[str]) -> tuple[Attributes, list[str]]:
    """Parse "device [INPUT ch | OUTPUT ch | DEBUG | BUFFER]" at the start of `words`.

    Returns the attributes that it names, and the remaining words.
    """
    device = pluto.device(*exactly(1, words[:1]))
    kind = words[1].upper() if len(words) > 1 else ""
    if kind in ("INPUT", "OUTPUT") and len(words) > 2:
        return device.channel(words[2], kind == "OUTPUT").attributes, words[3:]
    if kind in ("DEBUG", "BUFFER"):
        return device.debug if kind == "DEBUG" else device.buffer, words[2:]
    return device.attributes, words[1:]


def find(group: Attributes, rest: list[str]) -> Attribute:
    """Give the attribute that the one remaining word names, or raise Refused."""
    (name,) = exactly(1, rest)
    if name not in group:
        raise Refused(errno.ENOENT)
    return group[name]
