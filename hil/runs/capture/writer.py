"""Records a run's samples. The receiver only copies each frame, and a thread writes it to disk."""

import hashlib
import os
import threading
import time
import zlib
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from fc.receiver.receiver import Continuity
from hil.runs.capture import journal
from hil.runs.capture.journal import Note
from hil.runs.capture.marks import Marks
from hil.runs.capture.meta import datatype_for, interleaved
from hil.runs.output import write_whole
from testbed.arrays import Complex
from testbed.errors import RunError
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Message, Steer
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording import format as fmt
from testbed.recording.format import Event, EventKind, OnEvent
from testbed.recording.provenance import read_provenance
from testbed.recording.writer import Appender

_META_EVERY = 0.5  # the fewest seconds between rewrites of a capture's metadata
_SECONDS_A_MARK = 0.01  # s added between rewrites of the metadata for each annotation in it
# When more bytes of samples than this wait for the disk, further samples are dropped.
MOST_SAMPLE_BYTES = 64 << 20
MOST_NOTES = 250_000  # When more journal entries than this wait for the disk, the capture is ended.
_BATCH_TIME = 0.1  # the most seconds, of air or wall-clock time, that a batch of frames spans
_BATCH_BYTES = 4 << 20


class Batch(NamedTuple):
    """Consecutive frames, which the receiver's thread hands to the writing thread together."""

    first: int  # the number of the batch's first frame
    frames: list[tuple[list[journal.Note], Continuity]]
    samples: np.ndarray | None  # [frames, I and Q values]; None if the samples were dropped
    step_0: int | None  # the number of the frame that holds step 0, once that is known
    clock: float  # the Unix time of the batch's first frame
    lost: int = 0  # samples that the radio is known to have dropped, in all


class CaptureFiles:
    """Writes a capture's samples, metadata and journal. Every method may raise RunError."""

    def __init__(self, experiment: Experiment, folder: Path, radio: Capabilities) -> None:
        stem = folder / fmt.CAPTURE
        self._meta, self._data_path = (stem.with_suffix(f".sigmf-{x}") for x in ("meta", "data"))
        self._data = Appender(self._data_path)
        self._journal = Appender(stem.with_suffix(journal.SUFFIX))
        self._journal.write(journal.opening(experiment))
        self._marks, self._hash = Marks(experiment, radio), hashlib.sha512()
        self._simulated = experiment.uses_simulator
        self._size, self._next_meta = 0, 0.0
        self._write_meta()

    def write(self, batch: Batch) -> None:
        checksums: list[int | None] = [None] * len(batch.frames)
        if batch.samples is not None:
            # The samples are written before the journal, so that the journal never names a frame
            # that the data file lacks.
            self._data.write(batch.samples)
            self._hash.update(batch.samples.data)
            self._size += batch.samples.nbytes
            checksums = [zlib.crc32(row.data) for row in batch.samples]
        for frame, (_, continuity) in enumerate(batch.frames, batch.first):
            stored = batch.samples is not None
            self._marks.add(stored, continuity, frame == batch.step_0, batch.clock)
        self._marks.count_lost(batch.lost, batch.clock)
        entries = zip(batch.frames, checksums, strict=True)
        self._journal.write(b"".join(journal.encode(*frame, crc) for frame, crc in entries))
        if time.monotonic() >= self._next_meta:
            self._write_meta()

    def close(self) -> None:
        self._data.close()
        self._journal.close()
        with suppress(OSError):  # A write that a full disk cut short is removed.
            if self._data_path.stat().st_size > self._size:
                os.truncate(self._data_path, self._size)
        self._write_meta(self._hash.hexdigest())

    def _write_meta(self, checksum: str | None = None) -> None:
        # The provenance is read again each time, because a radio reports that it is simulated only
        # once it has been opened.
        if not self._simulated:
            provenance = read_provenance(self._meta.parent)
            self._simulated = bool(provenance and provenance.has_simulated_radio())
        write_whole(self._meta, self._marks.text(self._simulated, checksum).encode())
        self._next_meta = time.monotonic() + _META_EVERY + _SECONDS_A_MARK * len(self._marks)


class Capture:
    """Records a run's samples and messages, and writes them to disk from a thread of its own. Only
    the receiver's thread ever calls `on_event`."""

    def __init__(
        self, experiment: Experiment, folder: Path, on_event: OnEvent, radio: Capabilities = PLUTO
    ) -> None:
        self._layout = layout = Layout(experiment.air, len(experiment.nodes))
        self._files, self._on_event = CaptureFiles(experiment, folder, radio), on_event
        part = datatype_for(radio)[1]
        values = 2 * experiment.fc.antennas * layout.length  # I and Q values in a frame
        frame_bytes = part.itemsize * values
        rows = min(int(_BATCH_TIME / layout.duration), _BATCH_BYTES // frame_bytes)
        self._samples = np.empty((max(1, rows), values), part)
        self._notes: list[Note] = []
        self._frames: list[tuple[list[Note], Continuity]] = []
        self._first, self._due, self._clock = 0, 0.0, 0.0
        self._step_0: int | None = None
        self._gap_from: int | None = None
        self._failure: str | None = None
        self._ended = False
        self._lost = 0
        # `_queued` and `_written` each count (bytes of samples, journal entries), and their
        # difference is the disk's backlog. Only one thread adds to each, so no lock is needed.
        self._queued, self._written = np.zeros(2, np.int64), np.zeros(2, np.int64)
        self._queue: SimpleQueue[Batch | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="capture", daemon=True)
        self._thread.start()

    def note(self, node: int, message: Message) -> None:
        """Keep a message from or to node number `node`, for the next frame's journal entry."""
        self._notes.append((node, message))
        if self._step_0 is None and isinstance(message, Steer):
            self._step_0 = message.first_frame

    def take(self, samples: Complex, continuity: Continuity) -> None:
        """Record the next frame's `samples`, with the messages that came since the last frame."""
        notes, self._notes = self._notes, []
        if self._ended:
            return
        now = time.monotonic()
        if not self._frames:
            self._due, self._clock = now + _BATCH_TIME, time.time()
        self._samples[len(self._frames)] = interleaved(samples)
        self._frames.append((notes, continuity))
        if len(self._frames) == len(self._samples) or now >= self._due:
            self._hand_over()

    def lost(self, samples: int) -> None:
        """Record how many `samples` the radio is known to have dropped since the start."""
        self._lost = samples

    def close(self) -> None:
        """End the capture, and wait until everything has been written to disk."""
        if not self._thread.is_alive():
            return
        try:
            if self._frames and not self._ended:
                self._hand_over()
        finally:
            self._queue.put(None)
            self._thread.join()
        if self._failure and not self._ended:
            self._end(self._failure)
        elif not self._ended:
            self._close_gap()

    def _hand_over(self) -> None:
        """Pass the gathered frames to the writing thread.

        Their samples are dropped if the disk is far behind.
        """
        frames, self._frames = self._frames, []
        waiting_bytes, waiting_notes = self._queued - self._written
        if self._failure or waiting_notes > MOST_NOTES:
            self._end(self._failure or "the disk has stopped taking data")
            return
        # Once samples are being dropped, the disk must clear half of its backlog before any are
        # kept again, or the capture would be full of small gaps.
        room = MOST_SAMPLE_BYTES if self._gap_from is None else MOST_SAMPLE_BYTES // 2
        samples = None
        if waiting_bytes <= room:
            samples, self._samples = self._samples[: len(frames)], np.empty_like(self._samples)
            self._close_gap()
        elif self._gap_from is None:
            self._gap_from = self._first
            self._event(
                EventKind.CAPTURE_GAP, "the disk cannot keep up: the capture is dropping samples"
            )
        batch = Batch(self._first, frames, samples, self._step_0, self._clock, self._lost)
        self._queued += _load(batch)
        self._queue.put(batch)
        self._first += len(frames)

    def _close_gap(self) -> None:
        if self._gap_from is not None:
            first, self._gap_from = self._gap_from, None
            self._event(
                EventKind.CAPTURE_GAP, f"the capture lacks frames {first} to {self._first - 1}"
            )

    def _end(self, reason: str) -> None:
        self._ended = True
        self._event(EventKind.WARNING, f"the capture ends here: {reason}")

    def _event(self, kind: EventKind, text: str) -> None:
        since = -1 if self._step_0 is None else self._first - self._step_0
        self._on_event(
            Event.of(kind, text, time=since * self._layout.duration if since >= 0 else None)
        )

    def _write(self) -> None:
        while (batch := self._queue.get()) is not None:
            try:
                if not self._failure:
                    self._files.write(batch)
            except RunError as error:
                self._failure = str(error)
            self._written += _load(batch)
        try:
            self._files.close()
        except RunError as error:
            self._failure = self._failure or str(error)


def _load(batch: Batch) -> tuple[int, int]:
    """The bytes of samples and the number of journal entries that a batch holds in memory."""
    notes = sum(1 + len(notes) for notes, _ in batch.frames)
    return 0 if batch.samples is None else batch.samples.nbytes, notes
