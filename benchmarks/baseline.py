"""The baseline: an earlier release, which the speed of today's code is measured against."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

BASELINE = "f63904a"
TODAY = Path(__file__).resolve().parents[1]


@contextmanager
def trees() -> Iterator[dict[str, Path]]:
    """The folders of both versions, by name. The baseline comes from this checkout's history."""
    done = subprocess.run(["git", "archive", BASELINE], cwd=TODAY, capture_output=True)
    if done.returncode:
        raise SystemExit(f"this checkout lacks the baseline {BASELINE}: git fetch --unshallow")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
        yield {BASELINE: Path(folder), "today": TODAY}
