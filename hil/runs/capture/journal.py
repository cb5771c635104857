"""A capture's journal, which holds the messages and flags that the receiver got beside the samples.

docs/replay.md has its format.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from fc.receiver.receiver import Continuity
from testbed.errors import InputError, MessageError
from testbed.experiment import Experiment, dumps
from testbed.inputs.text import require_file
from testbed.link import messages
from testbed.link.messages import Message, Steer
from testbed.recording.stored import stored_experiment

SUFFIX = ".journal"
VERSION = 2

_MARK = b"af-testbed journal\n"
_BLOCK = struct.Struct("<II")  # a journal block's header: its body's length and CRC-32
_FRAME = struct.Struct("<B?I")  # a frame's entry: continuity, samples stored or not, their CRC-32
_NOTE = struct.Struct("<HH")  # a message's header: the node's index, the length in bytes
_MOST_BYTES = 1 << 26  # the most bytes in one block of a journal

Note = tuple[int, Message]  # a node's index, and a message from or to that node


class Entry(NamedTuple):
    """One frame's entry in a capture's journal."""

    notes: list[Note]  # the messages that came since the previous frame
    continuity: Continuity
    checksum: int | None  # the CRC-32 of the frame's samples; None if they were not stored


def opening(experiment: Experiment) -> bytes:
    """Encode the start of a journal: the bytes that identify the file, the version and the
    experiment.
    """
    return _MARK + bytes([VERSION]) + _block(dumps(experiment).encode())


def encode(notes: Iterable[Note], continuity: Continuity, checksum: int | None) -> bytes:
    """Encode the journal's block for one frame."""
    parts = [_FRAME.pack(continuity, checksum is not None, checksum or 0)]
    for node, message in notes:
        wire = messages.encode(message)
        parts += (_NOTE.pack(node, len(wire)), wire)
    return _block(b"".join(parts))


def _block(body: bytes) -> bytes:
    return _BLOCK.pack(len(body), zlib.crc32(body)) + body


class Journal:
    """Reads a capture's journal frame by frame.

    A truncated block counts as the journal's end, and any other damage raises InputError.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        require_file(path)
        with path.open("rb") as file:
            start = file.read(len(_MARK) + 1)
            if start[:-1] != _MARK:
                raise InputError(f"{path} is not a capture's journal")
            if not 1 <= start[-1] <= VERSION:
                raise InputError(
                    f"{path}: journal format {start[-1]}, and this release reads formats "
                    f"1 to {VERSION}. Upgrade af-testbed"
                )
            text = self._next_block(file, "its experiment")
            self._first = file.tell()
        if text is None:
            raise InputError(f"{path} is cut off before its first frame")
        self.experiment = stored_experiment(text.decode("utf-8", "replace"), str(path))

    def __iter__(self) -> Iterator[Entry]:
        frame, step_0 = 0, None
        with self.path.open("rb") as file:
            file.seek(self._first)
            while (body := self._next_block(file, f"frame {frame}")) is not None:
                try:
                    entry = self._decode(body)
                except (struct.error, ValueError, MessageError) as error:
                    raise self._damaged(f"frame {frame}", str(error)) from None
                for _, message in entry.notes:
                    if isinstance(message, Steer) and message.first_frame != step_0:
                        if step_0 is not None or (message.first_frame or 0) < frame:
                            raise self._damaged(f"frame {frame}", "a command moves step 0")
                        step_0 = message.first_frame
                yield entry
                frame += 1

    def _next_block(self, file: BinaryIO, place: str) -> bytes | None:
        head = file.read(_BLOCK.size)
        if len(head) < _BLOCK.size:
            return None
        length, checksum = _BLOCK.unpack(head)
        if not 0 < length <= _MOST_BYTES:
            raise self._damaged(place, f"a block of {length} bytes")
        body = file.read(length)
        if len(body) < length:
            return None
        if zlib.crc32(body) != checksum:
            raise self._damaged(place, "its checksum is wrong")
        return body

    def _decode(self, body: bytes) -> Entry:
        continuity, stored, checksum = _FRAME.unpack_from(body)
        notes: list[Note] = []
        at = _FRAME.size
        while at < len(body):
            node, length = _NOTE.unpack_from(body, at)
            at += _NOTE.size + length
            if node >= len(self.experiment.nodes):
                raise ValueError(f"there is no node {node}")
            notes.append((node, messages.decode(body[at - length : at], oldest=1)))
        return Entry(notes, Continuity(continuity), checksum if stored else None)

    def _damaged(self, place: str, problem: str) -> InputError:
        return InputError(f"{self.path} is damaged at {place}: {problem}")
