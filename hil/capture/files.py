"""A capture's three files. Whenever the writing stops, they can be replayed."""

import hashlib
import os
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fc.receiver.receiver import Continuity
from hil.capture import journal
from hil.capture.marks import Marks
from hil.runs.output import write_whole
from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.recording.provenance import read_provenance
from testbed.recording.writer import Appender

_META_EVERY = 0.5  # s, and longer as the file grows
_SECONDS_A_MARK = 0.01


class Batch(NamedTuple):
    """Consecutive frames."""

    first: int
    frames: list[tuple[list[journal.Note], Continuity]]
    samples: np.ndarray | None  # int16 [frames, 2 * length]; None if they had to be dropped
    step_0: int | None  # its frame
    clock: float  # the wall clock at the first
    lost: int = 0  # samples that the radio is known to have dropped, in all


class CaptureFiles:
    """Every method may raise RunError."""

    def __init__(self, experiment: Experiment, folder: Path) -> None:
        stem = folder / fmt.CAPTURE
        self._meta, self._data_path = (stem.with_suffix(f".sigmf-{x}") for x in ("meta", "data"))
        self._data = Appender(self._data_path)
        self._journal = Appender(stem.with_suffix(journal.SUFFIX))
        self._journal.write(journal.opening(experiment))
        self._marks, self._hash = Marks(experiment), hashlib.sha512()
        self._simulated = experiment.uses_simulator
        self._size, self._next_meta = 0, 0.0
        self._write_meta()

    def write(self, batch: Batch) -> None:
        checksums: list[int | None] = [None] * len(batch.frames)
        if batch.samples is not None:
            self._data.write(batch.samples)  # first, so that the journal never promises too much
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
        with suppress(OSError):  # a full disk may have taken half a sample
            if self._data_path.stat().st_size > self._size:
                os.truncate(self._data_path, self._size)
        self._write_meta(self._hash.hexdigest())

    def _write_meta(self, checksum: str | None = None) -> None:
        if not self._simulated:  # The radios say what they are only once they have been opened.
            provenance = read_provenance(self._meta.parent)
            self._simulated = bool(provenance and provenance.has_simulated_radio())
        write_whole(self._meta, self._marks.text(self._simulated, checksum).encode())
        self._next_meta = time.monotonic() + _META_EVERY + _SECONDS_A_MARK * len(self._marks)
