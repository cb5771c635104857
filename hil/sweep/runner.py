"""Runs what a sweep still lacks, and writes its tables and its figure."""

import math
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from msgspec.structs import replace

from hil.jobs import Job
from hil.launch.hosting import cores
from hil.runs.output import write_whole
from hil.sweep import caveats, cluster, gathered, local
from hil.sweep.grid import Grid
from hil.sweep.inputs import Digests
from hil.sweep.journal import Journal
from hil.sweep.outcome import Outcome, Outcomes
from hil.sweep.result import Sweep
from hil.sweep.table import figure_names, means_table, run_table, write_table
from testbed.errors import InputError, storable
from testbed.experiment.keys import not_among

_MOST_LISTED = 10  # failed points
_MOST_WARNINGS = 20  # on the terminal


def run_sweep(
    grid: Grid,
    out: Path,
    interrupted: Callable[[], bool] = lambda: False,
    workers: int | None = None,
    scheduler: str | None = None,
    figure: str = "mse",
    warn: Callable[[str], None] = lambda text: _tell(f"warning: {text}"),
) -> Sweep:
    """Run what the folder lacks, and write the tables and the figure."""
    if figure not in figure_names(grid):
        raise InputError(f"--figure {not_among(figure, figure_names(grid), 'one of')}")
    if scheduler and workers:
        raise InputError("--workers is for this machine, and a cluster has its own: leave one out")
    digests, total = Digests(), len(grid.points) * grid.seeds
    inputs = [digests.of(p.experiment, p.user_code) if p.experiment else "" for p in grid.points]
    with ExitStack() as stack:
        client = stack.enter_context(closing(cluster.connect(scheduler))) if scheduler else None
        journal = stack.enter_context(closing(Journal(out, grid)))
        known = journal.outcomes
        tasks = _missing(grid, known, inputs)
        for text in (early := caveats.before_running(grid)):
            warn(text)
        if client:
            outcomes = cluster.run_on_cluster(tasks, client, interrupted)
        else:
            outcomes = local.run_locally(tasks, workers or cores(), interrupted, warn)
        try:
            with closing(outcomes):
                marked = (replace(outcome, inputs=inputs[outcome.point]) for outcome in outcomes)
                _gather(marked, journal, total - len(tasks), total)
        finally:
            runs, means = run_table(grid, known), means_table(grid, known)
            late = caveats.after_running(grid, known) + gathered.by_point(grid, known)
            sweep = Sweep(out, runs[1], means[1], early + late, _problems(grid, known))
            write_table(sweep.table, *runs)
            write_table(sweep.means_table, *means)
            lines = (storable(f"{text}\n") for text in sweep.warnings)
            write_whole(sweep.warnings_file, "".join(lines).encode())
        from hil.sweep.plot import plot_sweep  # matplotlib is slow to import

        plot_sweep([sweep.plot, sweep.pdf], grid, known, figure, sweep.warnings)
    for text in late[:_MOST_WARNINGS]:
        warn(text)
    if len(late) > _MOST_WARNINGS:
        warn(f"{len(late) - _MOST_WARNINGS} more warnings are in {sweep.warnings_file}")
    return sweep


def _missing(grid: Grid, known: dict[tuple[int, int], Outcome], inputs: list[str]) -> list[Job]:
    """The runs still to do. `known` loses what is out of date, and gains the invalid points."""
    runs = grid.runs()
    if stale := [run for run in runs if run in known and known[run].inputs != inputs[run[0]]]:
        _tell(f"your code or data has changed: {len(stale)} runs are done again")
    for run in stale:
        del known[run]
    if kept := sum(run in known for run in runs):
        _tell(f"resuming: {kept} of {len(runs)} runs are done")
    for error in dict.fromkeys(point.error for point in grid.points if point.error):
        _tell(f"left out: {error}")
    known |= {(i, s): Outcome(i, s, error=e) for i, s in runs if (e := grid.points[i].error)}
    return [grid.job(*run) for run in runs if run not in known]


def _gather(outcomes: Iterable[Outcome], journal: Journal, before: int, total: int) -> None:
    terminal, began, shown, failed = sys.stderr.isatty(), time.monotonic(), -math.inf, 0
    _tell(f"{before}/{total} runs", stays=not terminal)
    for count, outcome in enumerate(outcomes, start=1):
        journal.add(outcome)
        failed += bool(outcome.error)
        now, left = time.monotonic(), total - before - count
        if terminal or now > shown + 1 or not left:
            line = f"{before + count}/{total} runs" + f", {failed} failed" * bool(failed)
            line += f", about {(now - began) / count * left:.0f} s left" * bool(left)
            _tell(line, stays=not terminal)
            shown = now
    if terminal:
        _tell("", stays=False)


def _problems(grid: Grid, known: Outcomes) -> list[str]:
    outcomes = [known[run] for run in grid.runs() if run in known]
    total, lines = len(grid.points) * grid.seeds, []
    if len(outcomes) < total:
        lines.append(f"stopped after {len(outcomes)} of {total} runs; the same command resumes")
    if failed := [outcome for outcome in outcomes if outcome.error]:
        lines.append(f"{len(failed)} of {total} runs failed; the same command tries them again")
        for outcome in list({o.point: o for o in failed}.values())[:_MOST_LISTED]:
            where = ", ".join(filter(None, [grid.label(outcome.point), f"seed {outcome.seed}"]))
            lines.append(f"  {where}: {outcome.error}")
    return lines


def _tell(line: str, stays: bool = True) -> None:
    with suppress(OSError):  # a closed terminal must not end the sweep
        print(line if stays else f"\r\x1b[K{line}", end="\n" * stays, file=sys.stderr, flush=True)
