"""Decides which runs a sweep's folder still lacks."""

from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from hil.process.jobs import Job
from hil.runs.reading.run import Run
from hil.studies.sweep.grid import Grid, kept_name
from hil.studies.sweep.inputs import Digests, in_words
from hil.studies.sweep.journal import Journal
from hil.studies.sweep.metrics import Scores, score
from hil.studies.sweep.outcome import Outcome, Outcomes
from hil.studies.sweep.telling import tell
from testbed.errors import InputError, RunError


class InputsChanged(RunError):
    """The user's code or data is no longer what the sweep began with."""


def missing(
    grid: Grid, journal: Journal, inputs: list[str], interrupted: Callable[[], bool]
) -> list[Job]:
    """The runs still to do. `inputs` has each point's digest.

    The journal's outcomes lose what is out of date, and gain the invalid points.
    """
    runs, known = grid.runs(), journal.outcomes
    if stale := [run for run in runs if run in known and known[run].inputs != inputs[run[0]]]:
        if grid.is_campaign and (experiment := grid.points[stale[0][0]].experiment):
            raise InputError(
                f"{in_words(experiment)} has changed since the runs in {journal.folder} "
                "were measured, and a measurement is never replaced. Restore it to resume, or "
                "choose another --out. A new metric can go in a file of its own"
            )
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


def vouched(outcomes: Iterable[Outcome], grid: Grid, inputs: list[str]) -> Iterator[Outcome]:
    """Mark each outcome with its point's digest, once the files are known to be unchanged.

    Each run reads the user's files anew, so an edit would reach the runs that follow it.
    """
    for outcome in outcomes:
        point, digest, scores = grid.points[outcome.point], inputs[outcome.point], outcome.scores
        if point.experiment and Digests().of(point.experiment, point.user_code) != digest:
            raise InputsChanged(
                f"{in_words(point.experiment)} changed while the sweep ran, so the run that had "
                "just ended is left out. Restore it to keep the runs that are done"
            )
        for metric in grid.metrics:
            if metric.column in scores.digests and metric.has_changed():
                del scores.digests[metric.column]
                scores.errors.append(
                    f"the file of metric {metric.column} changed while it was used"
                )
        yield replace(outcome, inputs=digest)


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
