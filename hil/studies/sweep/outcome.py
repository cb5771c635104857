"""What one run of a sweep comes to, as its journal keeps it."""

from collections.abc import Mapping

import msgspec

from hil.studies.sweep.grid import Grid
from hil.studies.sweep.metrics import Scores


class Outcome(msgspec.Struct, frozen=True, omit_defaults=True):
    point: int
    seed: int
    figures: dict[str, int | float | None] = {}
    error: str = ""
    inputs: str = ""  # a digest of the code and the data that it ran on
    warnings: list[str] = []
    facts: dict[str, bool | str | None] = {}
    scores: Scores = Scores()
    kept: bool = False  # Its run directory is in the sweep's folder.
    # The rest is known only on radios.
    started: str = ""  # the last try, as ISO 8601 in UTC
    tries: int = 0
    channels: dict[str, float] = {}  # dB, by node


Outcomes = Mapping[tuple[int, int], Outcome]  # by point and seed


def finished(grid: Grid, outcomes: Outcomes, point: int) -> list[Outcome]:
    """The point's runs that ended well, in the order of their seeds."""
    first = grid.points[point].seed
    runs = (outcomes.get((point, first + k)) for k in range(grid.seeds))
    return [outcome for outcome in runs if outcome and not outcome.error]
