"""Decides which runs a sweep's folder still lacks."""

import random
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from msgspec.structs import replace

from hil.process.terminal import tell
from hil.runs.reading.run import Run
from hil.studies.series.journal import Journal, Outcome, Outcomes, Scores
from hil.studies.series.runner import Planned
from hil.studies.sweep.digests import Digests, in_words
from hil.studies.sweep.grid import Grid, Point, kept_name
from hil.studies.sweep.metrics import score, unscored
from testbed.errors import InputError, RunError
from testbed.experiment import Experiment
from testbed.recording.format import Event, OnEvent
from testbed.usercode import plugins
from testbed.usercode.objects import plain_name


class InputsChanged(RunError):
    """Raised when the user's code or data has been edited while a sweep was running."""


def input_digests(grid: Grid) -> list[str]:
    """Give a digest for each point of the code and the data that its runs read."""
    digest, of_trial = Digests().of, grid.trial.digest if grid.trial else ""
    return [
        digest(p.experiment, p.user_code) + of_trial if p.experiment else "" for p in grid.points
    ]


def _have_changed(grid: Grid, point: Point, digest: str) -> bool:
    """Whether the code or data that a point's runs read no longer has the `digest` from the sweep's
    start.
    """
    if grid.trial:
        if grid.trial.has_changed():
            return True
        digest = digest.removesuffix(grid.trial.digest)
    return bool(point.experiment and Digests().of(point.experiment, point.user_code) != digest)


def _inputs_in_words(grid: Grid, experiment: Experiment) -> str:
    return in_words(experiment, grid.trial.name) if grid.trial else in_words(experiment)


def missing(
    grid: Grid, journal: Journal, inputs: list[str], interrupted: Callable[[], bool], warn: OnEvent
) -> tuple[list[Planned], int]:
    """Give the runs that a sweep still has to make, in order, and the number of stored results that
    are reused.

    `inputs` are the `input_digests`. Outcomes whose code or data has changed are removed from
    `journal.outcomes`, and each run of an invalid point is added there as failed.
    """
    runs, known = grid.runs(), journal.outcomes
    # Runs that were measured on radios, or made by another release, are never made again.
    is_final = grid.is_campaign or journal.is_read_only
    if stale := [run for run in runs if run in known and known[run].inputs != inputs[run[0]]]:
        if is_final and (experiment := grid.points[stale[0][0]].experiment):
            raise InputError(
                f"{_inputs_in_words(grid, experiment)} has changed since the runs in "
                f"{journal.folder} were measured, and a measurement is never replaced. Restore it "
                "to resume, or choose another --out. A new metric can go in a file of its own"
            )
        tell(f"your code or data has changed: {len(stale)} runs are done again")
    for run in stale:
        del known[run]
    for run in runs:
        if run in known and not interrupted():
            _bring_up_to_date(grid, journal, known[run])
    if not is_final and (lacking := not_kept(grid, known)):
        tell(f"{len(lacking)} runs were not kept, and are done again for --keep or a metric")
        for run in lacking:
            del known[run]
    if done := [run for run in runs if run in known]:
        tell(f"resuming: {len(done)} of {len(runs)} runs are done, and their results are kept")
        if names := _own_code(grid, done):
            text = (
                f"{len(done)} of {len(runs)} results are kept from an earlier sweep in "
                f"{journal.folder}. A resume sees changes to the code of {' and '.join(names)}, "
                "but not to files, libraries or anything else that this code reads. If any has "
                "changed, use a new folder"
            )
            warn(Event.warning("stored_results", text))
    for error in dict.fromkeys(point.error for point in grid.points if point.error):
        tell(f"left out: {error}")
    known |= {(i, s): Outcome(i, s, error=e) for i, s in runs if (e := grid.points[i].error)}
    planned = []
    for point, seed in runs:
        if (point, seed) not in known and (experiment := grid.points[point].experiment):
            note = f"round {grid.round_of(point, seed)} of {grid.seeds}" if grid.is_campaign else ""
            planned.append(Planned(point, seed, experiment, grid.run_label(point, seed), note=note))
    if grid.is_campaign:
        planned.sort(key=partial(_turn, grid))
    return planned, len(done)


def _own_code(grid: Grid, runs: list[tuple[int, int]]) -> list[str]:
    """Give the names of all the user's classes and functions behind these runs."""
    experiments = filter(None, (grid.points[point].experiment for point in dict(runs)))
    names = [plain_name(name) for each in experiments for name in plugins.names_in(each)]
    return list(dict.fromkeys([*names, *(each.title for each in grid.own_functions)]))


def _turn(grid: Grid, run: Planned) -> tuple[int, float]:
    """Give the key that sorts the runs of a sweep on radios: by round, and within a round in a
    random order that stays the same when the sweep is resumed.
    """
    return grid.round_of(run.point, run.seed), random.Random(f"{run.seed} {run.point}").random()


def verified(outcomes: Iterable[Outcome], grid: Grid, inputs: list[str]) -> Iterator[Outcome]:
    """Yield each outcome with the digest of its code and data filled in. Raise InputsChanged if
    those files have been edited since the sweep began.

    The check follows every run, because each run reads the user's files anew.
    """
    for outcome in outcomes:
        point, digest, scores = grid.points[outcome.point], inputs[outcome.point], outcome.scores
        if point.experiment and _have_changed(grid, point, digest):
            raise InputsChanged(
                f"{_inputs_in_words(grid, point.experiment)} changed while the sweep ran, so the "
                "run that had just ended is left out. Restore it to keep the runs that are done"
            )
        for metric in grid.metrics:
            if metric.title in scores.digests and metric.has_changed():
                del scores.digests[metric.title]
                scores.errors.append(f"the file of metric {metric.title} changed while it was used")
        yield replace(outcome, inputs=digest)


def not_kept(grid: Grid, known: Outcomes) -> list[tuple[int, int]]:
    """Give (point, seed) for each finished run whose directory was not kept, but is now needed for
    a new metric or for --keep.
    """
    return [
        run
        for run in grid.runs()
        if (outcome := known.get(run))
        and (unscored(outcome.scores, grid.metrics) or grid.keep)
        and not outcome.kept
        and not outcome.error
    ]


def _bring_up_to_date(grid: Grid, journal: Journal, outcome: Outcome) -> None:
    """Score a kept run with the metrics that are new or have changed, and store the result."""
    if not outcome.kept:
        return
    try:
        run = Run(journal.folder / kept_name(outcome.point, outcome.seed))
    except InputError:  # A kept run that the user has deleted is marked as not kept.
        journal.add(replace(outcome, kept=False))
        return
    if lacking := unscored(outcome.scores, grid.metrics):
        old, new = outcome.scores, score(run, lacking)
        scores = Scores(old.values | new.values, old.digests | new.digests, new.errors)
        journal.add(replace(outcome, scores=scores))
