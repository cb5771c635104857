"""The tap that records a run. The receiver only copies each frame; a thread does the writing."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from fc.receiver.receiver import Continuity
from hil.capture.files import Batch, CaptureFiles
from hil.capture.journal import Note
from testbed.arrays import Complex
from testbed.errors import RunError
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Message, Steer
from testbed.recording.format import Event, EventKind

MOST_SAMPLE_BYTES = 64 << 20  # waiting for the disk; beyond this, samples are dropped
MOST_NOTES = 250_000  # waiting for the disk; beyond this, the capture ends
_BATCH_TIME = 0.1  # s, of air or of the wall clock
_BATCH_BYTES = 4 << 20


class Capture:
    """A Tap. `on_event` is only ever called from the receiver's thread."""

    def __init__(
        self, experiment: Experiment, folder: Path, on_event: Callable[[Event], None]
    ) -> None:
        self._layout = layout = Layout(experiment.air, len(experiment.nodes))
        self._files, self._on_event = CaptureFiles(experiment, folder), on_event
        rows = min(int(_BATCH_TIME / layout.duration), _BATCH_BYTES // (4 * layout.length))
        self._samples = np.empty((max(1, rows), 2 * layout.length), "<i2")
        self._notes: list[Note] = []
        self._frames: list[tuple[list[Note], Continuity]] = []
        self._first, self._due, self._clock = 0, 0.0, 0.0
        self._step_0: int | None = None
        self._gap_from: int | None = None
        self._failure: str | None = None
        self._ended = False
        self._lost = 0
        # Sample bytes and notes. Each thread adds to its own pair, so neither waits for a lock.
        self._queued, self._written = np.zeros(2, np.int64), np.zeros(2, np.int64)
        self._queue: SimpleQueue[Batch | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="capture", daemon=True)
        self._thread.start()

    def note(self, node: int, message: Message) -> None:
        self._notes.append((node, message))
        if self._step_0 is None and isinstance(message, Steer):
            self._step_0 = message.first_frame

    def take(self, samples: Complex, continuity: Continuity) -> None:
        notes, self._notes = self._notes, []
        if self._ended:
            return
        now = time.monotonic()
        if not self._frames:
            self._due, self._clock = now + _BATCH_TIME, time.time()
        self._samples[len(self._frames)] = samples.view(np.float32)  # whole counts, so exact
        self._frames.append((notes, continuity))
        if len(self._frames) == len(self._samples) or now >= self._due:
            self._hand_over()

    def lost(self, samples: int) -> None:
        self._lost = samples

    def close(self) -> None:
        """Wait until all is on the disk."""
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
        frames, self._frames = self._frames, []
        waiting_bytes, waiting_notes = self._queued - self._written
        if self._failure or waiting_notes > MOST_NOTES:
            self._end(self._failure or "the disk has stopped taking data")
            return
        # Once behind, let the disk catch up well, or the capture would be all small gaps.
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

    def _event(self, kind: str, text: str) -> None:
        since = -1 if self._step_0 is None else self._first - self._step_0
        self._on_event(
            Event(since * self._layout.duration if since >= 0 else None, kind, None, text)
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
    notes = sum(1 + len(notes) for notes, _ in batch.frames)
    return 0 if batch.samples is None else batch.samples.nbytes, notes
