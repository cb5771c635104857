"""The commands that work on a run's results, during it and afterwards."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import Out, Overrides, flag, option
from hil.process.interruption import interruption
from testbed.errors import InputError

app = typer.Typer()

Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


@app.command()
def replay(
    capture: Annotated[
        Path,
        typer.Argument(
            metavar="CAPTURE", help="A run directory, or a .sigmf-meta, .sigmf-data or .sigmf file."
        ),
    ],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="The same as --experiment.")
    ] = None,
    out: Out = None,
    overrides: Overrides = None,
    experiment: Path | None = option(
        "FILE", "The experiment file, for a recording with no journal."
    ),
) -> None:
    """Put recorded samples through the receiver and filter again."""
    if file and experiment and file != experiment:
        raise InputError(f"give one experiment file, not both {file} and {experiment}")
    file = file or experiment
    with interruption() as interrupted:
        from hil.cli.display import Display, conclude
        from hil.runs.capture.replay import Replay
        from testbed.experiment import load

        own = load(file) if file else None
        with (
            closing(Replay(capture, own, overrides or [], interrupted)) as job,
            closing(Display(job.experiment)) as display,
        ):
            result = job.run(out, partial(display, "the replay"))
    # Only an interrupted replay counts as cut short. A recording that has fewer than `steps` steps
    # has still been replayed in full.
    conclude(result, "replay", interrupted() and not result.summary["complete"])


@app.command()
def export(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run directory.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .npz, .mat or .csv.")],
    force: Force = False,
) -> None:
    """Write a run's arrays for NumPy, MATLAB or a spreadsheet."""
    from hil.runs.reading.export import export
    from hil.runs.reading.run import Run

    opened = Run(run)
    export(opened, file, force)
    what = f"{len(opened.sums)} calls" if opened.sums else f"{opened.steps} steps"
    print(f"Wrote {what} to {file}")


@app.command()
def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run directories.")],
    out: Path | None = option("FILE", "Else report.html in the first run."),
    force: Force = False,
) -> None:
    """Write one self-contained HTML page about a run or a check, or one that compares runs."""
    from hil.report import write_report

    print(write_report(runs, out, force))


@app.command()
def watch(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[SOURCE]",
            help="tcp://host:port, an experiment file or a run directory; else the default feed.",
        ),
    ] = None,
    keys: Path | None = option("DIR", "The folder from `testbed keys`."),
    insecure: bool = flag("--insecure", "Watch another host without keys."),
    out: Path | None = option("FILE", "Keep this .png up to date."),
    seconds: float | None = option("N", "Stop after this long.", min=0),
    plain: bool = flag("--plain", "Print lines; open no window."),
    force: Force = False,
) -> None:
    """Plot a running experiment live. Start and stop it at any time; Ctrl-C ends it."""
    with interruption() as interrupted:
        from hil.runs.watch.source import find_source
        from hil.runs.watch.watcher import watch

        watch(find_source(source, keys, insecure), interrupted, out, seconds, plain, force)
