"""Reads a SigMF recording's samples in pieces, so that a long recording needs no more memory."""

from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np
from msgspec.structs import asdict

from hil.runs.capture import archive, meta
from hil.runs.capture.archive import DATA, META, Dataset
from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.inputs.text import require_file
from testbed.radio.capabilities import Capabilities
from testbed.recording import format as fmt


class Recording:
    """An open SigMF recording, with `length` samples for each of its `antennas`.

    `path` is a run directory, a .sigmf-meta or .sigmf-data file, their name without the suffix, or
    a SigMF archive.
    """

    def __init__(self, path: Path) -> None:
        packed = next((s for s in archive.SUFFIXES if path.name.endswith(s)), None)
        if packed and not path.is_dir():
            require_file(path)
            self.path, self._stem = path, str(path).removesuffix(packed)
            text, self._data = archive.open_archive(path)
            try:
                metadata, self._part = meta.parse(text, str(path))
            except InputError:
                self.close()
                raise
        else:
            self.path = _meta_path(path)
            self._stem = str(self.path).removesuffix(META)
            with self.path.open("rb") as file:
                metadata, self._part = meta.parse(file.read(meta.MOST_BYTES + 1), str(self.path))
            self._data = self._open_data(metadata.whole.dataset)
        self.datatype, self.sample_rate = metadata.whole.datatype, metadata.whole.sample_rate
        self.radio = Capabilities(**asdict(metadata.whole.adc))
        # `is_as_captured` is false if another tool has converted the samples to another type. The
        # journal's checksums then no longer match the samples.
        self.is_as_captured = self.datatype == meta.datatype_for(self.radio)[0]
        self.antennas = metadata.whole.num_channels  # the number of antennas (SigMF's channels)
        self.antenna = 0  # the antenna whose samples `read` gives
        # `_width` is the size in bytes of one sample from all antennas.
        self._width = 2 * self._part.itemsize * self.antennas

        segments = metadata.captures or [meta.Segment()]
        offset = metadata.whole.offset if segments[0].sample_start >= metadata.whole.offset else 0
        self._starts = [0] + [segment.sample_start - offset for segment in segments[1:]]
        self.centres = np.array(meta.centres(segments))  # each segment's centre frequency in Hz
        # The frequency shift that `read` applies to each segment, in cycles a sample.
        self._turns = np.zeros(len(segments))
        self._headers = list(accumulate(segment.header_bytes for segment in segments))
        # `_skipped` counts the samples that are missing from the file before each segment. Samples
        # that the fusion center's radio dropped are not counted, because the live receiver never
        # had them either.
        counted = [(s.global_index, s.sample_start + s.radio_lost) for s in segments]
        ahead = [0 if index is None else index - count for index, count in counted]
        self._skipped = [x - min(ahead[0], 0) for x in accumulate(ahead, max)]
        # The length is worked out from the data file's size, because a truncated file holds fewer
        # segments than its metadata lists.
        size = self._data.size - metadata.whole.trailing_bytes
        ends = [(size - header) // self._width for header in self._headers]
        reached = [i for i, end in enumerate(ends) if end > self._starts[i]]
        self.length = 0
        if reached:
            self.length = min([ends[reached[-1]], *self._starts[reached[-1] + 1 :]])

    def beside(self, suffix: str) -> Path:
        """The path of the file that has the recording's name, and this `suffix`."""
        return Path(self._stem + suffix)

    def skipped(self, position: int) -> int:
        """The number of samples that the metadata says are missing before `position`."""
        return self._skipped[max(0, bisect_right(self._starts, position) - 1)]

    def raw(self, first: int, count: int) -> bytes:
        """Read the undecoded bytes of `count` samples from sample `first` on, or of fewer at the
        end.
        """
        pieces, end = [], min(first + count, self.length)
        while first < end:
            segment = bisect_right(self._starts, first)
            stop = min([end, *self._starts[segment : segment + 1]])
            self._data.file.seek(
                self._data.start + self._headers[segment - 1] + first * self._width
            )
            pieces.append(self._data.file.read((stop - first) * self._width))
            first = stop
        data = b"".join(pieces)
        return data[: len(data) - len(data) % self._width]

    def decode(self, data: bytes) -> Complex:
        """Decode a recording's bytes into complex [samples], or [antennas, samples] with several
        antennas.

        The samples are in the file's own units. They are complex128 for the type cf64, and
        otherwise complex64.
        """
        wide = self._part.itemsize == 8
        parts: np.ndarray = np.frombuffer(data, self._part)
        if self._part.kind == "u":
            parts = parts - 2.0 ** (8 * self._part.itemsize - 1)
        parts = parts.astype(np.float64 if wide else np.float32)
        samples: Complex = parts.view(np.complex128 if wide else np.complex64)
        if self.antennas == 1:
            return samples
        return np.ascontiguousarray(samples.reshape(-1, self.antennas).T)

    def read(self, first: int, count: int) -> Complex:
        """Give `count` samples of the selected antenna from sample `first` on, or fewer at the end.

        The samples are shifted in frequency as set by `tune`.
        """
        samples = np.atleast_2d(self.decode(self.raw(first, count)))[self.antenna]
        if not self.is_shifted:
            return samples
        positions = first + np.arange(len(samples))
        segments = np.searchsorted(self._starts, positions, side="right") - 1
        elapsed = positions + np.array(self._skipped)[segments]
        turns = self._turns[segments] * elapsed % 1
        return samples * np.exp(2j * np.pi * turns).astype(samples.dtype)

    def tune(self, carrier: float | None, rate: float) -> None:
        """Make `read` shift each segment so that `carrier` is at zero frequency, if the carrier
        lies in the segment's band. None turns the shift off."""
        turns = (self.centres - (np.nan if carrier is None else carrier)) / rate
        self._turns = np.where(abs(turns) < 0.5, turns, 0.0)

    @property
    def is_shifted(self) -> bool:
        """Whether `read` shifts any of the samples in frequency."""
        return bool(self._turns.any())

    def close(self) -> None:
        self._data.file.close()

    def _open_data(self, dataset: str | None) -> Dataset:
        path = self.beside(DATA)
        if dataset and dataset.isprintable() and not path.exists():
            path = self.path.parent / Path(dataset).name[:255]
        if not path.is_file():
            raise InputError(f"{self.path}: its data file {path.name} is missing")
        return Dataset(path.open("rb"), 0, path.stat().st_size)


def _meta_path(path: Path) -> Path:
    if path.is_dir():
        own, found = path / (fmt.CAPTURE + META), sorted(path.glob("*" + META))
        if own in found or len(found) == 1:
            return own if own in found else found[0]
        if found:
            raise InputError(f"{path} holds {len(found)} recordings: name one, as {found[0]}")
        raise InputError(f"{path} holds no capture: record one with `testbed run --capture`")
    stem = str(path).removesuffix(META).removesuffix(DATA).removesuffix(".journal")
    meta_path = Path(stem + META)
    if not meta_path.exists() and path.exists():
        raise InputError(
            f"{path} has no SigMF metadata: {meta_path.name} is missing. Give a run directory, "
            f"a {META} file or a .sigmf archive"
        )
    require_file(meta_path if meta_path.exists() else path)
    return meta_path
