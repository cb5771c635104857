"""Runs what a sweep still lacks, and writes its tables and its figures."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from hil.launch.node_groups import cores
from hil.process.jobs import Job
from hil.process.progress import Interrupted
from hil.runs.output import write_whole
from hil.studies.sweep import campaign, caveats, cluster, drift, gathered, local
from hil.studies.sweep.bench import Bench
from hil.studies.sweep.curves import curves_of
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.inputs import Digests
from hil.studies.sweep.journal import Journal
from hil.studies.sweep.outcome import Outcome, Outcomes
from hil.studies.sweep.places import places
from hil.studies.sweep.resume import InputsChanged, missing, not_kept, vouched
from hil.studies.sweep.table import TABLE, Sweep, means_table, run_table, write_table
from hil.studies.sweep.telling import Tally, tell
from testbed.errors import InputError, RadioError, TestbedError, storable
from testbed.experiment.keys import not_among
from testbed.usercode import plugins

_MOST_LISTED = 10  # failed points
_MOST_WARNINGS = 20  # on the terminal


def run_sweep(
    grid: Grid,
    out: Path,
    interrupted: Callable[[], bool] = lambda: False,
    workers: int | None = None,
    scheduler: str | None = None,
    figure: str | Sequence[str] = "mse",
    warn: Callable[[str], None] = lambda text: tell(f"warning: {text}"),
    x: str | None = None,
    files: Sequence[Path] = (),
) -> Sweep:
    """Run what the folder lacks, and write the tables and the figures.

    `files` are copied into the folder first, where the grid's experiments read them.
    """
    figures = list(dict.fromkeys([figure] if isinstance(figure, str) else figure))
    _check_columns(grid, figures, x)
    if grid.is_campaign and (scheduler or (workers or 1) > 1):
        option = "--scheduler" if scheduler else "--workers"
        raise InputError(f"radios take one run at a time, from this machine: leave out {option}")
    if scheduler and workers:
        raise InputError("--workers is for this machine, and a cluster has its own: leave one out")
    with ExitStack() as stack:
        client = stack.enter_context(closing(cluster.connect(scheduler))) if scheduler else None
        journal = stack.enter_context(closing(Journal(out, grid)))
        for file in files:
            write_whole(out / file.name, file.read_bytes())
        digest, known = Digests().of, journal.outcomes
        inputs = [digest(p.experiment, p.user_code) if p.experiment else "" for p in grid.points]
        with plugins.watching(None, interrupted):
            tasks = missing(grid, journal, inputs, interrupted)
        early = caveats.before_running(grid)
        if lacking := not_kept(grid, known):
            early.append(
                f"{len(lacking)} runs were measured earlier and not kept, so --keep cannot have "
                "them, nor can a metric that is new or whose file has changed. Restoring such a "
                "file brings its values back. To measure them again, choose another --out"
            )
        for text in early:
            warn(text)
        if grid.is_campaign:
            bench = stack.enter_context(_held(grid, tasks, journal, files, interrupted, warn))
            outcomes = campaign.run_in_turn(tasks, grid, bench, out, interrupted)
        elif client:
            outcomes = cluster.run_on_cluster(tasks, client, interrupted)
        else:
            outcomes = local.run_locally(tasks, workers or cores(), interrupted, warn)
        reason = ""
        try:
            with closing(outcomes):
                _gather(vouched(outcomes, grid, inputs), len(tasks), grid, journal)
        except (RadioError, InputsChanged) as error:
            reason = str(error)
        finally:
            tell("", stays=False)
            late = [
                *journal.warnings,
                *drift.warnings(grid, known),
                *caveats.after_running(grid, known, [*figures, x or ""]),
            ]
            late += gathered.by_point(grid, known)
            sweep = _write_files(grid, known, out, early + late, reason, figures)
        from hil.studies.sweep.plot import plot_sweep  # matplotlib is slow to import

        for name, png in sweep.plots.items():
            plot_sweep(png, curves_of(grid, known, name, x), sweep.warnings)
    for text in late[:_MOST_WARNINGS]:
        warn(text)
    if len(late) > _MOST_WARNINGS:
        warn(f"{len(late) - _MOST_WARNINGS} more warnings are in {sweep.warnings_file}")
    return sweep


def _check_columns(grid: Grid, figures: list[str], x: str | None) -> None:
    names = grid.figure_names()
    for name in figures:
        if name not in names:
            raise InputError(f"--figure {not_among(name, names, 'one of')}")
    if x is not None and x not in (*grid.keys, *names):
        raise InputError(f"--x {not_among(x, [*grid.keys, *names], 'one of')}")


@contextmanager
def _held(
    grid: Grid,
    tasks: list[Job],
    journal: Journal,
    files: Sequence[Path],
    interrupted: Interrupted,
    warn: Callable[[str], None],
) -> Iterator[Bench]:
    """A campaign with nothing left to run touches no radio."""
    experiments = [point.experiment for point in grid.points if point.experiment and tasks]
    try:
        bench = Bench(experiments, interrupted, warn)
        bench.hold()
    except TestbedError:
        journal.abandon(file.name for file in files)
        raise
    with closing(bench):
        if experiments:
            journal.note_places(places(experiments))
        yield bench


def _gather(outcomes: Iterable[Outcome], count: int, grid: Grid, journal: Journal) -> None:
    total = len(grid.points) * grid.seeds
    tally = Tally(total - count, total)
    for outcome in outcomes:
        journal.add(outcome)
        note = ""
        if grid.is_campaign:  # It takes hours, so its table can be read meanwhile.
            write_table(journal.folder / TABLE, *run_table(grid, journal.outcomes))
            note = f", round {grid.round_of(outcome.point, outcome.seed)} of {grid.seeds}"
        tally.add(bool(outcome.error), note)


def _write_files(
    grid: Grid, known: Outcomes, out: Path, warnings: list[str], reason: str, figures: list[str]
) -> Sweep:
    """All but the figures. `reason` is why the sweep gave up, if it did."""
    runs, means = run_table(grid, known), means_table(grid, known)
    problems = [reason] * bool(reason) + _problems(grid, known)
    sweep = Sweep(out, runs[1], means[1], warnings, problems, figures)
    write_table(sweep.table, *runs)
    write_table(sweep.means_table, *means)
    write_whole(sweep.warnings_file, "".join(storable(f"{x}\n") for x in warnings).encode())
    return sweep


def _problems(grid: Grid, known: Outcomes) -> list[str]:
    outcomes = [known[run] for run in grid.runs() if run in known]
    total, lines = len(grid.points) * grid.seeds, []
    if len(outcomes) < total:
        lines.append(f"stopped after {len(outcomes)} of {total} runs; the same command resumes")
    if failed := [outcome for outcome in outcomes if outcome.error]:
        lines.append(f"{len(failed)} of {total} runs failed; the same command tries them again")
        for outcome in list({o.point: o for o in failed}.values())[:_MOST_LISTED]:
            lines.append(f"  {grid.run_label(outcome.point, outcome.seed)}: {outcome.error}")
    errors = Counter(
        error for run in outcomes if run.scores.lacks(grid.metrics) for error in run.scores.errors
    )
    for error, count in errors.most_common(_MOST_LISTED):
        lines.append(f"{error} (its cell is empty in {count} of {total} runs)")
    return lines
