"""Runs what a sweep still lacks, and writes its tables and its figures."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from hil.launch.node_groups import cores
from hil.runs.output import write_whole
from hil.studies.series.attempt import Attempt
from hil.studies.series.journal import Journal, Kind, Outcome
from hil.studies.series.runner import Series, radios_of
from hil.studies.sweep import caveats, task
from hil.studies.sweep.curves import curves_of
from hil.studies.sweep.figure_options import Choices
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.metrics import unscored
from hil.studies.sweep.origin import save_origin
from hil.studies.sweep.resume import InputsChanged, input_digests, missing, not_kept, verified
from hil.studies.sweep.table import TABLE, Sweep, means_table, run_table, write_table
from hil.studies.sweep.workers import connect, run_locally, run_on_cluster
from testbed.errors import EmergencyStop, InputError, RadioError, TestbedError, storable
from testbed.recording.format import Event, OnEvent
from testbed.usercode import plugins

SWEEP = Kind("sweep", "sweep.json", "journal.jsonl")
_MOST_LISTED = 10  # the most errors of failed runs or metrics that are listed
_MOST_WARNINGS = 20  # the most warnings that are printed; warnings.txt has them all


def run_sweep(
    grid: Grid,
    out: Path,
    interrupted: Callable[[], bool] = lambda: False,
    workers: int | None = None,
    scheduler: str | None = None,
    choices: Choices | None = None,
    warn: OnEvent = lambda event: None,
    files: Sequence[Path] = (),
    command: str = "",
) -> Sweep:
    """Make the runs of `grid` that the folder `out` still lacks, and write the tables and the
    figures.

    `files` are copied into the folder first, where the grid's experiments read them. `command` is
    the command line or the call that asked for the sweep.
    """
    choices = choices or Choices()
    choices.require_drawable_texts()
    # The names in --figure, --x and --label are checked now, except in a sweep with a trial, whose
    # columns are known only once the trial has run.
    if not grid.trial and (unknown := choices.unknown_name(grid)):
        raise InputError(unknown)
    if grid.is_campaign and (scheduler or (workers or 1) > 1):
        option = "--scheduler" if scheduler else "--workers"
        raise InputError(f"radios take one run at a time, from this machine: leave out {option}")
    if scheduler and workers:
        raise InputError("--workers is for this machine, and a cluster has its own: leave one out")
    with ExitStack() as stack:
        radios = stack.enter_context(radios_of(x.experiment for x in grid.points if x.experiment))
        client = stack.enter_context(closing(connect(scheduler))) if scheduler else None
        journal = stack.enter_context(closing(Journal(out, SWEEP, grid.plan())))
        for file in files:
            write_whole(out / file.name, file.read_bytes())
        known, inputs = journal.outcomes, input_digests(grid)
        with plugins.watching(None, interrupted):
            runs, resumed = missing(grid, journal, inputs, interrupted, warn)
        grid.with_results(known).require_distinct_columns()
        early = caveats.before_running(grid)
        if lacking := not_kept(grid, known):
            text = (
                f"{len(lacking)} runs were measured earlier and not kept, so --keep cannot have "
                "them, nor can a metric that is new or whose file has changed. Restoring such a "
                "file brings its values back. To measure them again, choose another --out"
            )
            early.append(Event.warning("not_kept", text))
        for event in early:
            warn(event)

        to_make = [] if journal.is_read_only else runs
        series = Series(radios, journal, to_make, len(grid.runs()), interrupted, warn)
        stack.enter_context(series)
        if grid.is_campaign:
            _hold_radios(series, journal, files)
        if not journal.is_read_only:
            save_origin(grid, out, command)
        if grid.is_campaign:
            outcomes = series.in_turn(partial(_measure, grid, out))
        elif client:
            tasks = [grid.job(run.point, run.seed, out) for run in to_make]
            outcomes = run_on_cluster(tasks, client, interrupted)
        else:
            tasks = [grid.job(run.point, run.seed, out) for run in to_make]
            outcomes = run_locally(tasks, workers or cores(), interrupted, warn)
        reason: TestbedError | None = None
        try:
            with series, closing(outcomes):
                series.record(verified(outcomes, grid, inputs), partial(_show_row, grid, journal))
        except (RadioError, InputsChanged, EmergencyStop) as error:
            reason = error
        finally:
            grid = grid.with_results(known)
            figures = choices.columns(grid, known)
            late = [
                *journal.warnings,
                *caveats.drift(grid, known),
                *caveats.after_running(grid, known, [*figures, choices.x or ""]),
                *caveats.by_point(grid, known),
            ]
            sweep = _write_files(
                grid, journal, early + late + series.left_on, str(reason or ""), figures
            )
        from hil.studies.sweep.plot import plot_sweep  # matplotlib is slow to import

        # The names in --figure, --x and --label are checked only if all runs succeeded, because
        # otherwise a trial may not have returned all its columns yet.
        unknown = choices.unknown_name(grid) if not sweep.problems else ""
        for name, png in {} if unknown else sweep.plots.items():
            plot_sweep(png, curves_of(grid, known, name, choices), sweep.warnings)
    for event in late[:_MOST_WARNINGS]:
        warn(event)
    if (more := len(late) - _MOST_WARNINGS) > 0:
        warn(Event.warning("more_warnings", f"{more} more warnings are in {sweep.warnings_file}"))
    # A stop by `testbed off` is raised as an error, so that a Python program does not go on to its
    # next sweep.
    if isinstance(reason, EmergencyStop):
        raise EmergencyStop("\n".join(sweep.problems))
    if runs and journal.is_read_only:
        raise InputError(f"{journal.refusal()} for the {len(runs)} runs that it lacks")
    if unknown:
        raise InputError(
            f"{unknown}\nThe runs are kept in {out}, so a corrected command only draws"
        )
    return replace(sweep, resumed=resumed)


def _hold_radios(series: Series, journal: Journal, files: Sequence[Path]) -> None:
    """Reserve the radios of a sweep. If that fails, a new sweep removes its `files` and journal."""
    try:
        series.hold_radios()
    except TestbedError:
        # A new sweep's folder is emptied, so that a corrected command can use it.
        if journal.is_new:
            journal.remove(*(file.name for file in files))
        raise


def _measure(grid: Grid, out: Path, attempt: Attempt) -> Outcome:
    job = grid.job(attempt.point, attempt.seed, out)
    return task.measure(job, grid.points[attempt.point].experiment, attempt)


def _show_row(grid: Grid, journal: Journal, outcome: Outcome) -> None:
    """Rewrite sweep.csv after each run of a sweep on radios, which may take hours."""
    if grid.is_campaign:
        write_table(
            journal.folder / TABLE,
            *run_table(grid.with_results(journal.outcomes), journal.outcomes),
        )


def _write_files(
    grid: Grid, journal: Journal, events: list[Event], reason: str, figures: list[str]
) -> Sweep:
    """Write a sweep's two tables and warnings.txt, and give the Sweep.

    `reason` says why the sweep stopped early, if it did.
    """
    runs, means = run_table(grid, journal.outcomes), means_table(grid, journal.outcomes)
    warnings = [event.message for event in events]
    problems = list(filter(None, [reason, *_problems(grid, journal)]))
    sweep = Sweep(journal.folder, runs[1], means[1], warnings, problems, figures)
    write_table(sweep.table, *runs)
    write_table(sweep.means_table, *means)
    write_whole(sweep.warnings_file, "".join(storable(f"{x}\n") for x in warnings).encode())
    return sweep


def _problems(grid: Grid, journal: Journal) -> list[str]:
    """Give lines of text that report missing runs, failed runs and failed metrics."""
    known = journal.outcomes
    outcomes = [known[run] for run in grid.runs() if run in known]
    total, lines = len(grid.points) * grid.seeds, []
    if len(outcomes) < total:
        lines.append(f"stopped after {len(outcomes)} of {total} runs; the same command resumes")
    if failed := [outcome for outcome in outcomes if outcome.error]:
        again = "" if journal.is_read_only else "; the same command tries them again"
        lines.append(f"{len(failed)} of {total} runs failed{again}")
        # The failed points are grouped by their error message. A point is represented by its last
        # failed run.
        by_error = defaultdict(list)
        for outcome in {o.point: o for o in failed}.values():
            by_error[outcome.error].append(grid.run_label(outcome.point, outcome.seed))
        for error, (first, *others) in list(by_error.items())[:_MOST_LISTED]:
            where = f"{first}, and {len(others)} more of the points" if others else first
            lines.append(f"  {where}: {error}")
    errors = Counter(
        error
        for run in outcomes
        if unscored(run.scores, grid.metrics)
        for error in run.scores.errors
    )
    for error, count in errors.most_common(_MOST_LISTED):
        lines.append(f"{error} (its cell is empty in {count} of {total} runs)")
    return lines
