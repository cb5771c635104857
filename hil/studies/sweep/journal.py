"""A sweep's folder: which sweep it holds, and each outcome as soon as it is known."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from hil.runs.output import lock, whole_file
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.outcome import Outcome
from hil.studies.sweep.places import moves
from testbed.errors import DAMAGE, InputError
from testbed.recording.writer import Appender
from testbed.release import release

PLAN = "sweep.json"
JOURNAL = "journal.jsonl"


class _Plan(msgspec.Struct):
    fingerprint: str
    keys: list[str]
    seeds: int
    release: str = "af-testbed 0.1.0"  # which did not write this field
    places: dict[str, str] = {}  # of the radios, when it last ran
    moves: list[str] = []  # warnings of the radios whose addresses have changed


class Journal:
    def __init__(self, folder: Path, grid: Grid) -> None:
        self.folder, self._existed = folder, os.access(folder, os.F_OK)
        self.outcomes: dict[tuple[int, int], Outcome] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not (folder / JOURNAL).is_file() and any(folder.iterdir()):
                raise InputError(f"{folder} is not empty, and holds no sweep. Choose another --out")
            self._held = (folder / JOURNAL).open("a+b")
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {folder} for the sweep: {cause}") from None
        try:
            lock(self._held.fileno(), f"another sweep is running in {folder}")
            self._held.seek(0)
            text = self._held.read()
            self._is_new = not text and not (folder / PLAN).exists()
            self._plan = _claim(folder, grid, self._is_new)
        except BaseException:
            self._held.close()
            raise
        for line in text.splitlines():
            with suppress(*DAMAGE):
                outcome = msgspec.json.decode(line, type=Outcome)
                if not outcome.error:  # a failed run is tried again
                    self.outcomes[outcome.point, outcome.seed] = outcome
        self._file = Appender(folder / JOURNAL)
        if text and not text.endswith(b"\n"):  # it was killed in mid-line
            self._file.write(b"\n")

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.point, outcome.seed] = outcome
        self._file.write(msgspec.json.encode(outcome) + b"\n")

    def note_places(self, now: dict[str, str]) -> None:
        """Call it when runs are about to be made on the radios at these places."""
        if self.outcomes:
            self._plan.moves += moves(self._plan.places, now)
        self._plan.places = now
        _write(self.folder, self._plan)

    @property
    def warnings(self) -> list[str]:
        return self._plan.moves

    def abandon(self, files: Iterable[str]) -> None:
        """Undo a new folder, which also holds `files`, so that it can take a corrected sweep."""
        if self._is_new:
            with suppress(OSError):
                for name in (*files, PLAN, JOURNAL):
                    (self.folder / name).unlink()
                if not self._existed:
                    self.folder.rmdir()

    def close(self) -> None:
        self._file.close()
        self._held.close()


def _claim(folder: Path, grid: Grid, is_new: bool) -> _Plan:
    plan = _Plan(grid.fingerprint(), grid.keys, grid.seeds, release())
    if not is_new:
        try:
            old = msgspec.json.decode((folder / PLAN).read_bytes(), type=_Plan)
        except (OSError, *DAMAGE):
            raise InputError(
                f"{folder / PLAN} is missing or damaged. Choose another --out"
            ) from None
        if old.release != plan.release:
            raise InputError(
                f"{folder} holds a sweep of another release, {old.release}, whose runs cannot be "
                f"mixed with those of {plan.release}. Its files are kept; choose another --out"
            )
        if old.fingerprint != plan.fingerprint:
            raise InputError(
                f"{folder} holds a different sweep: other settings or values. Choose another --out"
            )
        if old.seeds > plan.seeds:
            raise InputError(f"{folder} holds this sweep with {old.seeds} seeds; give no fewer")
        plan.places, plan.moves = old.places, old.moves
    _write(folder, plan)
    return plan


def _write(folder: Path, plan: _Plan) -> None:
    with whole_file(folder / PLAN) as file:
        file.write(msgspec.json.format(msgspec.json.encode(plan)) + b"\n")
