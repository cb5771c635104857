"""Runs what a sweep still lacks, and writes its table and its plot."""

import math
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from hil.sweep import cluster, local
from hil.sweep.grid import Grid
from hil.sweep.journal import Journal
from hil.sweep.table import figure_names, write_table
from hil.sweep.task import Outcome, Task
from testbed.errors import InputError, RunError
from testbed.experiment.keys import not_among

TABLE = "sweep.csv"
PLOT = "sweep.png"
_MOST_LISTED = 10  # failed points


def run_sweep(
    grid: Grid,
    out: Path,
    interrupted: Callable[[], bool] = lambda: False,
    workers: int | None = None,
    scheduler: str | None = None,
    figure: str = "mse",
) -> None:
    """Raises RunError, once all that is known is written, if a run failed or is missing."""
    if figure not in figure_names(grid):
        raise InputError(f"--figure {not_among(figure, figure_names(grid), 'one of')}")
    if scheduler and workers:
        raise InputError("--workers is for this machine, and a cluster has its own: leave one out")
    runs = grid.runs()
    with ExitStack() as stack:
        client = stack.enter_context(closing(cluster.connect(scheduler))) if scheduler else None
        journal = stack.enter_context(closing(Journal(out, grid)))
        known = journal.outcomes
        if kept := sum(run in known for run in runs):
            _tell(f"resuming: {kept} of {len(runs)} runs are done")
        for error in dict.fromkeys(point.error for point in grid.points if point.error):
            _tell(f"left out: {error}")
        known |= {(i, s): Outcome(i, s, error=e) for i, s in runs if (e := grid.points[i].error)}
        tasks = [
            Task(point, seed, grid.points[point].experiment, grid.search_path)
            for point, seed in runs
            if (point, seed) not in known
        ]
        if client:
            outcomes = cluster.run_on_cluster(tasks, client, interrupted)
        else:
            outcomes = local.run_locally(tasks, workers or local.cores(), interrupted)
        try:
            with closing(outcomes):
                _gather(outcomes, journal, len(runs) - len(tasks), len(runs))
        finally:
            write_table(out / TABLE, grid, known)
        from hil.sweep.plot import plot_sweep  # matplotlib is slow to import

        plot_sweep(out / PLOT, grid, known, figure)
    print(f"table  {out / TABLE}\nplot   {out / PLOT}", flush=True)
    _judge(grid, [known[run] for run in runs if run in known])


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


def _judge(grid: Grid, outcomes: list[Outcome]) -> None:
    total, lines = len(grid.points) * grid.seeds, []
    if len(outcomes) < total:
        lines.append(f"stopped after {len(outcomes)} of {total} runs; the same command resumes")
    if failed := [outcome for outcome in outcomes if outcome.error]:
        lines.append(f"{len(failed)} of {total} runs failed; the same command tries them again")
        for outcome in list({o.point: o for o in failed}.values())[:_MOST_LISTED]:
            where = ", ".join(filter(None, [grid.label(outcome.point), f"seed {outcome.seed}"]))
            lines.append(f"  {where}: {outcome.error}")
    if lines:
        raise RunError("\n".join(lines))


def _tell(line: str, stays: bool = True) -> None:
    with suppress(OSError):  # a closed terminal must not end the sweep
        print(line if stays else f"\r\x1b[K{line}", end="\n" * stays, file=sys.stderr, flush=True)
