"""Decides which runs a sweep's folder still lacks."""

from collections.abc import Callable

from msgspec.structs import replace

from hil.jobs import Job
from hil.runs.reading.run import Run
from hil.sweep.grid import Grid, kept_name
from hil.sweep.journal import Journal
from hil.sweep.metrics import Scores, score
from hil.sweep.outcome import Outcome, Outcomes
from hil.sweep.telling import tell
from testbed.errors import InputError


def missing(
    grid: Grid, journal: Journal, inputs: list[str], interrupted: Callable[[], bool]
) -> list[Job]:
    """The runs still to do. `inputs` has each point's digest.

    The journal's outcomes lose what is out of date, and gain the invalid points.
    """
    runs, known = grid.runs(), journal.outcomes
    if stale := [run for run in runs if run in known and known[run].inputs != inputs[run[0]]]:
        tell(f"your code or data has changed: {len(stale)} runs are done again")
    for run in stale:
        del known[run]
    for run in runs:
        if run in known and not interrupted():
            _bring_up_to_date(grid, journal, known[run])
    # A measurement cannot be made again as it was, so a campaign keeps it and warns.
    if not grid.is_campaign and (lacking := not_kept(grid, known)):
        tell(f"{len(lacking)} runs were not kept, and are done again for --keep or a metric")
        for run in lacking:
            del known[run]
    if done := sum(run in known for run in runs):
        tell(f"resuming: {done} of {len(runs)} runs are done")
    for error in dict.fromkeys(point.error for point in grid.points if point.error):
        tell(f"left out: {error}")
    known |= {(i, s): Outcome(i, s, error=e) for i, s in runs if (e := grid.points[i].error)}
    return [grid.job(*run, journal.folder) for run in runs if run not in known]


def not_kept(grid: Grid, known: Outcomes) -> list[tuple[int, int]]:
    """The runs whose directories are gone, and are now wanted for a metric or for --keep."""
    return [
        run
        for run in grid.runs()
        if (outcome := known.get(run))
        and (outcome.scores.lacks(grid.metrics) or grid.keep)
        and not outcome.kept
        and not outcome.error
    ]


def _bring_up_to_date(grid: Grid, journal: Journal, outcome: Outcome) -> None:
    """Give a kept run to the metrics that are new or have changed."""
    if not outcome.kept:
        return
    try:
        run = Run(journal.folder / kept_name(outcome.point, outcome.seed))
    except InputError:  # The user has removed it.
        journal.add(replace(outcome, kept=False))
        return
    if lacking := outcome.scores.lacks(grid.metrics):
        old, new = outcome.scores, score(run, lacking)
        scores = Scores(old.values | new.values, old.digests | new.digests, new.errors)
        journal.add(replace(outcome, scores=scores))
