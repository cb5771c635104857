"""The points that were measured for figures that are not finished, so that the command resumes."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from hil.paper.figures import require_free
from hil.paper.measure import Measured
from hil.runs.output import lock, write_whole
from hil.studies.sweep.places import places, wherever
from testbed.errors import DAMAGE, InputError, explained
from testbed.experiment import Experiment
from testbed.release import release

UNFINISHED = "unfinished.json"


class Unfinished(msgspec.Struct):
    release: str
    fingerprint: str  # of the runs' experiments, which also give the number of draws
    places: dict[str, str]  # of the radios, when the first point was measured
    results: list[Measured] = []  # of the first runs, in their order
    checksum: str = ""  # of the results, so that no damaged or edited point gets into a figure

    @classmethod
    def of(cls, runs: list[Experiment], out: Path) -> "Unfinished":
        """What `out` holds of these runs, which may be nothing."""
        new = cls(release(), _digest([wherever(run) for run in runs]), places(runs))
        cure = "Its files are kept; choose another --out"
        try:
            old = msgspec.json.decode((out / UNFINISHED).read_bytes(), type=cls)
        except FileNotFoundError:
            return new
        except (OSError, *DAMAGE):
            raise InputError(f"{out / UNFINISHED} is damaged or cannot be read. {cure}") from None
        if old.release != new.release:
            raise InputError(
                f"{out} holds unfinished figures of another release, {old.release}, whose points "
                f"cannot be mixed with those of {new.release}. {cure}"
            )
        if old.checksum != _digest(old.results):
            raise InputError(f"{out / UNFINISHED} is damaged or has been edited. {cure}")
        if old.fingerprint != new.fingerprint:
            raise InputError(f"{out} holds unfinished figures with other settings or draws. {cure}")
        return old

    def add(self, result: Measured, out: Path) -> None:
        self.results.append(result)
        self.checksum = _digest(self.results)
        write_whole(out / UNFINISHED, msgspec.json.encode(self))


@contextmanager
def alone_in(out: Path) -> Iterator[None]:
    """Make the folder, and keep a second command out of it."""
    require_free(out, [])
    with explained(InputError, f"cannot write the figures to {out}"):
        folder = os.open(out, os.O_RDONLY)
    try:
        lock(folder, f"another `testbed paper` is running in {out}")
        yield
    finally:
        os.close(folder)


def _digest(values: object) -> str:
    return hashlib.sha256(msgspec.json.encode(values, order="sorted")).hexdigest()
