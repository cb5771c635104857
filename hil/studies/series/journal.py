"""Stores in a folder which series of runs it holds, and each run's outcome as soon as it is
known.
"""

import os
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from hil.runs.output import lock, write_whole
from testbed.errors import DAMAGE, InputError
from testbed.experiment import Experiment
from testbed.experiment.sharing import has_shared_radio, radio_numbers
from testbed.experiment.writer import fingerprint_text
from testbed.recording.format import Event, EventKind
from testbed.recording.writer import Appender
from testbed.release import release

# Each line of the journal is one run's outcome as a JSON object. Its first field, `crc`, is the
# CRC-32 of the rest of the line, by which a damaged line is recognised.
_CHECKED = b'{"crc":"%08x",'


class Scores(msgspec.Struct, frozen=True):
    """The values of the user's metrics for one run, by the metrics' names. A metric that failed
    appears only in `errors`."""

    values: dict[str, float | None] = {}
    digests: dict[str, str] = {}  # a digest of each metric's code when its value was computed
    errors: list[str] = []


class Outcome(msgspec.Struct, frozen=True, omit_defaults=True):
    """The result of one run of a series: its figures and warnings, or its error."""

    point: int
    seed: int
    figures: dict[str, int | float | None] = {}
    error: str = ""
    error_class: str = ""  # the name of the error's class in testbed.errors
    inputs: str = ""  # a digest of the user's code and data that the run read
    # `warnings` holds the run's warnings as Events, or as bare texts if a release before 0.4.0
    # stored them.
    warnings: list[Event | str] = []
    facts: dict[str, bool | str | None] = {}
    scores: Scores = Scores()
    kept: bool = False  # whether the run's directory was kept in the series' folder
    # `started`, `tries` and `channels` are set only for runs that were made one at a time, as on
    # radios.
    started: str = ""  # when the run's last try began, as ISO 8601 in UTC
    tries: int = 0
    channels: dict[str, float] = {}  # each node's mean channel power in dB, by the node's name

    @property
    def events(self) -> list[Event]:
        """The run's warnings as Events.

        A bare text that an earlier release stored becomes an Event with no code.
        """
        each = self.warnings
        return [Event(None, EventKind.WARNING, None, x) if isinstance(x, str) else x for x in each]


Outcomes = Mapping[tuple[int, int], Outcome]  # a series' outcomes, keyed by (point, seed)


class Plan(msgspec.Struct):
    """Identifies the series of runs that a folder holds.

    A command can resume that series only if its own Plan matches.
    """

    fingerprint: str  # a digest of all the settings that the results depend on
    keys: list[str] = []  # the experiment keys that the series varies
    seeds: int = 1
    # `release` is the release that made the runs. The default is 0.1.0, because only that release
    # did not store this field.
    release: str = "af-testbed 0.1.0"
    # `places` maps each radio's key, such as "fc.radio", to its address when the series last ran.
    places: dict[str, str] = {}
    moves: list[str] = []  # a warning's text for each radio whose address has changed


class Kind(NamedTuple):
    """A kind of series, such as a sweep: its name in messages, and the names of its files."""

    name: str
    plan_file: str
    journal_file: str
    shares_folder: bool = False  # whether the folder may hold other files when the series begins


class Journal:
    """Stores the outcome of each run of a series in a folder, which stays locked against other
    commands until `close`.

    `outcomes` holds the runs that are already done. A folder from another release can only be read,
    because runs of different releases are never mixed.
    """

    def __init__(self, folder: Path, kind: Kind, plan: Plan) -> None:
        self.folder, self._kind, self._existed = folder, kind, os.access(folder, os.F_OK)
        self.outcomes: dict[tuple[int, int], Outcome] = {}
        self.damaged = 0  # the number of lines that failed their checksums and were ignored
        path = folder / kind.journal_file
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not (kind.shares_folder or path.is_file()) and any(folder.iterdir()):
                raise InputError(
                    f"{folder} is not empty, and holds no {kind.name}. Choose another --out"
                )
            self._locked = path.open("a+b")
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {folder} for the {kind.name}: {cause}") from None
        try:
            lock(self._locked, f"another {kind.name} is running in {folder}")
            self._locked.seek(0)
            text = self._locked.read()
            self.is_new = not text and not (folder / kind.plan_file).exists()
            self._plan = replace(plan, release=release()) if self.is_new else self._resumed(plan)
            self._write_plan()
        except BaseException:
            self._locked.close()
            raise
        for line in text.splitlines():
            self._read(line)
        self._file = Appender(path)
        # A last line without a newline was cut off when an earlier command was killed. The line is
        # ended here, so that new lines are not joined to it.
        if text and not text.endswith(b"\n"):
            self._file.write(b"\n")

    @property
    def is_read_only(self) -> bool:
        """Whether another release made the stored runs, so that no run may be added."""
        return self._plan.release != release()

    @property
    def warnings(self) -> list[Event]:
        """A warning for each radio whose address changed between the series' runs."""
        return [Event.warning("radio_moved", text) for text in self._plan.moves]

    def refusal(self, stored_release: str = "") -> str:
        """Give the message that refuses to add runs to a folder which another release made."""
        return (
            f"{self.folder} holds a {self._kind.name} of another release, "
            f"{stored_release or self._plan.release}, whose runs cannot be mixed with those of "
            f"{release()}. Its results are kept; choose another --out"
        )

    def add(self, outcome: Outcome) -> None:
        """Append an outcome to the journal. It replaces any earlier one of that point and seed."""
        self.outcomes[outcome.point, outcome.seed] = outcome
        rest = msgspec.json.encode(outcome)[1:]
        self._file.write(_CHECKED % zlib.crc32(rest) + rest + b"\n")

    def note_places(self, experiments: Iterable[Experiment]) -> None:
        """Store the addresses of these experiments' radios, and note each that has changed since
        the earlier runs. Call this before runs are made on the radios."""
        before, now = self._plan.places, _places(experiments)
        self._plan.moves += [
            f"{key} was {before[key]} for the earlier runs, and then {place}. If that is another "
            "radio, the results mix the two"
            for key, place in now.items()
            if self.outcomes and before.get(key, place) != place
        ]
        self._plan.places = before | now
        self._write_plan()

    def remove(self, *files: str) -> None:
        """Remove the plan, the journal and the named `files`. The folder is removed too if this
        journal made it and it is now empty."""
        with suppress(OSError):
            for name in (*files, self._kind.plan_file, self._kind.journal_file):
                (self.folder / name).unlink()
            if not self._existed:
                self.folder.rmdir()

    def close(self) -> None:
        self._file.close()
        self._locked.close()

    def _resumed(self, plan: Plan) -> Plan:
        """Read the folder's stored plan, and give it with the seed count of `plan`.

        Raises InputError if the stored plan is of another series, or has more seeds.
        """
        folder, name, path = self.folder, self._kind.name, self.folder / self._kind.plan_file
        try:
            old = msgspec.json.decode(path.read_bytes(), type=Plan)
        except (OSError, *DAMAGE):
            raise InputError(f"{path} is missing or damaged. Choose another --out") from None
        if old.fingerprint != plan.fingerprint and old.release != release():
            raise InputError(self.refusal(old.release))
        if old.fingerprint != plan.fingerprint:
            raise InputError(
                f"{folder} holds a different {name}: other settings or values. Choose another --out"
            )
        if old.seeds > plan.seeds:
            raise InputError(f"{folder} holds this {name} with {old.seeds} seeds; give no fewer")
        return replace(old, seeds=plan.seeds)

    def _write_plan(self) -> None:
        if not self.is_read_only:
            text = msgspec.json.format(msgspec.json.encode(self._plan))
            write_whole(self.folder / self._kind.plan_file, text + b"\n")

    def _read(self, line: bytes) -> None:
        head, rest = line[: len(_CHECKED % 0)], line[len(_CHECKED % 0) :]
        try:
            outcome = msgspec.json.decode(line, type=Outcome)
        # A journal line that cannot be decoded, as after a kill, is skipped. Its run is then made
        # again.
        except DAMAGE:
            return
        if not self.is_read_only and head != _CHECKED % zlib.crc32(rest):
            self.damaged += 1
        # A stored run that failed is left out of `outcomes`, so that it is tried again, unless the
        # folder is read-only.
        elif self.is_read_only or not outcome.error:
            self.outcomes[outcome.point, outcome.seed] = outcome


def without_places(experiment: Experiment) -> str:
    """Give the experiment as YAML without the radios' addresses, the network addresses and the
    connection timeout.

    The text identifies a series, which must be able to resume when a radio comes back at another
    address. If radios are shared, each address is replaced by a number, because who shares a radio
    changes the results.
    """
    is_shared = has_shared_radio(experiment)
    radios = [str(number) if is_shared else None for number in radio_numbers(experiment)]
    fc = replace(experiment.fc, radio=radios[0], listen=None, feed=None, connect_timeout=1.0)
    nodes = tuple(
        replace(node, radio=radio, host=None)
        for node, radio in zip(experiment.nodes, radios[1:], strict=True)
    )
    return fingerprint_text(replace(experiment, fc=fc, nodes=nodes))


def _places(experiments: Iterable[Experiment]) -> dict[str, str]:
    """Map each radio's key, such as "fc.radio", to its address in these experiments.

    Several addresses for one key are joined with "or".
    """
    found: dict[str, set[str]] = {}
    for experiment in (x for x in experiments if not x.uses_simulator):
        found.setdefault("fc.radio", set()).add(str(experiment.fc.radio))
        for node in experiment.nodes:
            place = f"{node.radio} on {node.host}" if node.host else str(node.radio)
            found.setdefault(f"nodes.{node.name}.radio", set()).add(place)
    return {key: " or ".join(sorted(each)) for key, each in found.items()}
