"""Each point's figures over its seeds: the mean, and its 95% confidence interval."""

import math
import statistics
from collections.abc import Mapping

from hil.sweep.grid import Grid
from hil.sweep.task import Outcome

Outcomes = Mapping[tuple[int, int], Outcome]


def interval(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval by Student's t; NaN where too few."""
    from scipy.special import stdtrit  # slow to import

    count = len(values)
    if count < 2:
        return (values[0] if values else math.nan), math.nan
    spread = statistics.stdev(values) / math.sqrt(count)
    return float(statistics.mean(values)), float(stdtrit(count - 1, 0.975) * spread)


def finished(grid: Grid, outcomes: Outcomes, point: int) -> list[Outcome]:
    """The point's runs that ended well, in the order of their seeds."""
    first = grid.points[point].seed
    runs = (outcomes.get((point, first + k)) for k in range(grid.seeds))
    return [outcome for outcome in runs if outcome and not outcome.error]


def mean_of(runs: list[Outcome], figure: str) -> tuple[float, float]:
    """`interval` of the runs in which the figure is known."""
    return interval([x for run in runs if (x := run.figures.get(figure)) is not None])
