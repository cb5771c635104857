"""The baselines: earlier releases, against which the speed of today's code is measured."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

BASELINE = "466c136"  # `python -m benchmarks --baseline COMMIT` chooses others
TODAY = Path(__file__).resolve().parents[1]


@contextmanager
def trees(baselines: Sequence[str]) -> Iterator[dict[str, Path]]:
    """The source folder of each baseline, from this checkout's history, and last that of today."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch, str(number)) for number, name in enumerate(baselines)}
        for commit, folder in folders.items():
            _unpack(commit, folder)
        yield folders | {"today": TODAY}


def _unpack(commit: str, folder: Path) -> None:
    done = subprocess.run(["git", "archive", commit], cwd=TODAY, capture_output=True)
    if done.returncode:
        raise SystemExit(
            f"this checkout lacks the baseline {commit}; a shallow one needs git fetch --unshallow"
        )
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
