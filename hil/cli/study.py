"""The commands that make figures from many runs."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import Backend, OptionalFile, Overrides, flag, loaded, option, settings
from hil.process.interruption import interruption
from hil.process.terminal import tell
from testbed.errors import InputError, RunError

app = typer.Typer()


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write them.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="The bench to measure them on.")
    ] = None,
    draws: int | None = option("N", "Fades for each point: 300, or with no file 10000."),
    backend: Backend = None,
    overrides: Overrides = None,
) -> None:
    """Make the paper's six figures from its equations, or measure two of them on a bench."""
    if file:
        with interruption() as interrupted:
            from hil.cli.display import show
            from hil.paper.measured import DRAWS, measure_figures

            bench, count = loaded(file, overrides, backend), DRAWS if draws is None else draws
            files = measure_figures(bench, out, count, _say, show, interrupted)
    elif backend or overrides:
        raise InputError("--backend and --set change an experiment file: name one to measure on")
    else:
        import signal

        from hil.paper.figures import DRAWS, make_figures

        # SIGTERM then raises KeyboardInterrupt, so unfinished files are removed as after Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        files = make_figures(out, DRAWS if draws is None else draws)
    print(f"Wrote {len(files)} files to {out}")


@app.command()
def sweep(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or this sweep's own to resume it.")
    ],
    file: OptionalFile = None,
    vary: list[str] | None = option("KEY=V1,V2,...", "A key and its values; repeat it for a grid."),
    seeds: int = option("N", "Runs at each point; on radios, rounds.", 5, min=1),
    backend: Backend = None,
    overrides: Overrides = None,
    workers: int | None = option("N", "Runs at a time; else one a core.", min=1),
    scheduler: str | None = option("ADDRESS", "Run on this Dask cluster."),
    figure: list[str] | None = option(
        "COLUMN", "A column to plot, else mse or the trial's; repeat it for more."
    ),
    x: str | None = option("COLUMN", "Plot against this; else against the first varied key."),
    metric: list[str] | None = option("MODULE:FUNCTION", "Your own column, from each run."),
    keep: bool = flag("--keep", "Keep every run's directory."),
    trial: str | None = option("MODULE:FUNCTION", "Your function, which uses a bench of sums."),
    label: list[str] | None = option("OLD=NEW", "Words for a column, key or value; repeatable."),
    title: str | None = option("TEXT", "The figures' title; '' for none."),
) -> None:
    """Run a grid of settings, times seeds, into tables of runs and means, and figures."""
    with interruption() as interrupted:
        from hil.cli.display import show
        from hil.studies.sweep.figure_options import Choices, parse_labels
        from hil.studies.sweep.grid import make_grid
        from hil.studies.sweep.runner import run_sweep

        choices = Choices(figure or (), x, parse_labels(label or ()), title)
        changes = settings(overrides, backend)
        grid = make_grid(file, vary or [], seeds, changes, metric or (), keep, trial=trial)
        command = shlex.join(["testbed", *sys.argv[1:]])
        done = run_sweep(grid, out, interrupted, workers, scheduler, choices, show, command=command)
    print(f"table  {done.table}\nmeans  {done.means_table}")
    for png in done.plots.values():
        print(f"plot   {png}\n       {png.with_suffix('.pdf')}", flush=True)
    if done.problems:
        raise RunError("\n".join(done.problems))


def _say(line: str) -> None:
    """Print a result on standard output, in the place of the line of progress."""
    tell("", stays=False)
    print(line, flush=True)
