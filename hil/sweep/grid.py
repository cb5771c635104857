"""The points of a sweep, each resolved and checked before anything runs."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

import testbed
from testbed.errors import InputError
from testbed.experiment import dumps, load
from testbed.experiment.schema import Security

MOST_POINTS = 10_000
MOST_RUNS = 100_000


class Point(NamedTuple):
    values: tuple[str, ...]  # as the user wrote them
    experiment: str = ""  # YAML
    seed: int = 0  # the first
    names: tuple[str, ...] = ()
    error: str = ""  # why these values make no experiment


@dataclass(frozen=True)
class Grid:
    keys: list[str]
    points: list[Point]
    seeds: int
    search_path: list[str]  # where the user's own modules are

    def runs(self) -> list[tuple[int, int]]:
        """(point, seed), in the order of the table."""
        return [(i, p.seed + k) for i, p in enumerate(self.points) for k in range(self.seeds)]

    def label(self, point: int) -> str:
        pairs = zip(self.keys, self.points[point].values, strict=True)
        return ", ".join(f"{key}={value}" for key, value in pairs)

    def fingerprint(self) -> str:
        """Of all but the number of seeds, which may grow."""
        points = [(point.values, point.experiment) for point in self.points]
        text = msgspec.json.encode([testbed.__version__, self.keys, points])
        return hashlib.sha256(text).hexdigest()


def make_grid(file: Path | None, vary: Sequence[str], seeds: int, changes: Sequence[str]) -> Grid:
    """`vary` holds KEY=V1,V2,... A point that is no valid experiment fails alone, unless all do."""
    axes: dict[str, list[str]] = {}
    for text in vary:
        key, values = parse_axis(text)
        if key in axes:
            raise InputError(f"--vary {key} is given twice; list all its values in one")
        axes[key] = values
    count = math.prod(map(len, axes.values()))
    if count > MOST_POINTS or count * seeds > MOST_RUNS:
        raise InputError(
            f"{count} points times {seeds} seeds is over the limit of {MOST_POINTS} points "
            f"and {MOST_RUNS} runs; split the sweep"
        )
    keys = list(axes)
    points = [_point(file, changes, keys, values) for values in itertools.product(*axes.values())]
    valid = next((point for point in points if not point.error), None)
    if valid is None:
        raise InputError(points[0].error)
    points = [point._replace(seed=valid.seed) if point.error else point for point in points]
    folders = ([file.absolute().parent] if file else []) + [Path.cwd()]
    return Grid(keys, points, seeds, [str(folder) for folder in folders])


def parse_axis(text: str) -> tuple[str, list[str]]:
    """Commas within brackets, braces or quotes belong to a value."""
    key, *rest = _split(text, "=")
    key, values = key.strip(), [value.strip() for value in _split("=".join(rest), ",")]
    if not (key and all(values) and text.isprintable()):
        raise InputError(f"--vary {text!r}: write KEY=V1,V2,..., as policy.total_power=10,30,100")
    if key == "seed":
        raise InputError("--vary seed: use --seeds N, and --set seed=S for the first of them")
    if len(set(values)) < len(values):
        raise InputError(f"--vary {text}: a value is repeated")
    return key, values


def _split(text: str, mark: str) -> list[str]:
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'" and not parts[-1][-1:].isalnum():
            quote = character
        elif character == mark and not depth:
            parts.append("")
            continue
        else:
            depth += (character in "[{") - (character in "]}")
        parts[-1] += character
    return parts


def _point(
    file: Path | None, changes: Sequence[str], keys: list[str], values: tuple[str, ...]
) -> Point:
    varied = [f"{key}={value}" for key, value in zip(keys, values, strict=True)]
    try:
        experiment = load(file, [*changes, *varied])
    except InputError as error:
        message = str(error)
        for change in varied:
            message = message.replace(f"--set {change}", f"--vary {change}")
        return Point(values, error=message)
    if experiment.backend not in ("model", "loopback"):
        raise InputError(
            f"a sweep does not run on `{experiment.backend}`: add --backend model or loopback"
        )
    if experiment.steps is None:
        raise InputError("a sweep's runs must end: set `steps`, as in --set steps=20000")
    # Each run takes a free loopback port of its own, where keys add nothing.
    fc = replace(experiment.fc, listen=None, feed=None)
    experiment = replace(experiment, fc=fc, security=Security())
    return Point(values, dumps(experiment), experiment.seed, tuple(experiment.names))
