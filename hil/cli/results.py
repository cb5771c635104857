"""The commands that show a run's results, during it and afterwards."""

from pathlib import Path
from typing import Annotated

import typer

from hil.interruption import interruption

app = typer.Typer()

Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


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
    print(f"Wrote {opened.steps} steps to {file}")


@app.command()
def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run directories.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Else report.html in the first run.")
    ] = None,
    force: Force = False,
) -> None:
    """Write one self-contained HTML page about a run, or one that compares several."""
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
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder from `testbed keys`.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Watch another host without keys.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep this .png up to date.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="N", min=0, help="Stop after this long.")
    ] = None,
    plain: Annotated[bool, typer.Option("--plain", help="Print lines; open no window.")] = False,
    force: Force = False,
) -> None:
    """Plot a running experiment live. Start and stop it at any time; Ctrl-C ends it."""
    with interruption() as interrupted:
        from hil.watch.source import find_source
        from hil.watch.watcher import watch

        watch(find_source(source, keys, insecure), interrupted, out, seconds, plain, force)
