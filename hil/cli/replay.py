"""The command that puts a recording through the receiver and filter."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import Out, Overrides
from hil.interruption import interruption
from testbed.errors import InputError

app = typer.Typer()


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
    experiment: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The experiment file, for a recording with no journal."),
    ] = None,
) -> None:
    """Put recorded samples through the receiver and filter again."""
    if file and experiment and file != experiment:
        raise InputError(f"give one experiment file, not both {file} and {experiment}")
    file = file or experiment
    with interruption() as interrupted:
        from hil.capture.replay import Replay
        from hil.cli.display import Display, conclude
        from testbed.experiment import load

        own = load(file) if file else None
        with (
            closing(Replay(capture, own, overrides or [], interrupted)) as job,
            closing(Display(job.experiment)) as display,
        ):
            result = job.run(out, partial(display, "the replay"))
    conclude(result, job.experiment, "replay")
