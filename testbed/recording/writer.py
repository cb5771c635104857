"""Creates a run directory and appends to its logs."""

import platform
import time
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import numpy as np

import testbed
from testbed.errors import InputError, RunError, explained, storable
from testbed.experiment import Experiment, dumps
from testbed.recording import format as fmt
from testbed.recording.provenance import Provenance
from testbed.release import commit

_FLUSH_EVERY = 0.2  # the most seconds of wall-clock time between two writes of batched records
_MOST_AIR = 1.0  # the most seconds of air time between two writes, for a simulation that runs fast


def create_run(experiment: Experiment, out: Path | None, replay_of: Path | None = None) -> Path:
    """Make a new run directory: `out`, which must be new or empty, or else one under runs/."""
    now = datetime.now(UTC).astimezone()
    with explained(InputError, f"cannot make the run directory {out or 'runs'}"):
        existed = out is not None and out.exists()
        folder = _claim(out) if out else _claim_fresh(Path("runs") / f"{now:%Y%m%d-%H%M%S}")
        versions = {
            "af-testbed": testbed.__version__,
            **({"commit": commit()} if commit() else {}),
            "python": platform.python_version(),
            "numpy": np.__version__,
        }
        kind = "air" if experiment.has_samples else "model"
        created, source = now.isoformat(timespec="seconds"), replay_of and storable(str(replay_of))
        names, antennas = experiment.names, experiment.fc.antennas
        header = fmt.Header(fmt.VERSION, kind, names, created, versions, source, antennas)  # type: ignore[arg-type]
        try:
            (folder / fmt.EXPERIMENT).write_text(dumps(experiment), "utf-8")
            (folder / fmt.PROVENANCE).write_bytes(Provenance.here().encoded())
            text = msgspec.json.format(msgspec.json.encode(header))
            (folder / fmt.HEADER).write_bytes(text + b"\n")
        # If writing fails, as on a full disk, the files are removed again, because they would be
        # taken for an earlier run.
        except OSError:
            for name in (fmt.EXPERIMENT, fmt.PROVENANCE, fmt.HEADER):
                (folder / name).unlink(missing_ok=True)
            if not existed:
                folder.rmdir()
            raise
    return folder


def _claim(folder: Path) -> Path:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a directory. Choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if any(folder.iterdir()):
            raise FileExistsError
        # The header file is created exclusively, so that if two runs race for the same folder, one
        # of them fails.
        (folder / fmt.HEADER).touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"{folder} is not empty, and an earlier run is never overwritten. Choose another --out"
        ) from None
    return folder


def _claim_fresh(stem: Path) -> Path:
    stem.parent.mkdir(exist_ok=True)
    folder, number = stem, 1
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            number += 1
            folder = stem.with_name(f"{stem.name}-{number}")
        else:
            return folder


def writing(path: Path) -> AbstractContextManager[None]:
    """Give a context that turns a failed write to a run's file into a RunError."""
    return explained(RunError, f"cannot write {path}", "What was written before is kept")


class Appender:
    """An unbuffered file that is only added to."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with writing(path):
            self._file = path.open("ab", buffering=0)

    def write(self, data: bytes | np.ndarray) -> None:
        rest = memoryview(data) if isinstance(data, bytes) else data.view(np.uint8).data
        with writing(self._path):
            while rest:
                rest = rest[self._file.write(rest) :]

    def close(self) -> None:
        self._file.close()


class FlushTimer:
    """Says when to write out the records that were batched to save CPU time."""

    def __init__(self, frame_duration: float) -> None:
        self._most = max(1, int(_MOST_AIR / frame_duration))
        self._count, self._last = 0, time.monotonic()

    def due(self) -> bool:
        """Count one frame, and give whether the records must now be written."""
        self._count += 1
        now = time.monotonic()
        if self._count < self._most and now - self._last < _FLUSH_EVERY:
            return False
        self._count, self._last = 0, now
        return True
