"""The command that tests a lab's radios against what the driver and the simulator assume."""

from pathlib import Path

import typer

from hil.cli.options import Backend, File, Overrides, loaded, option
from hil.process.interruption import interruption

app = typer.Typer()


@app.command()
def selftest(
    file: File,
    backend: Backend = None,
    overrides: Overrides = None,
    out: Path | None = option("DIR", "A new folder; else one under runs/."),
    junit: Path | None = option("FILE", "Also write the rows as JUnit XML."),
) -> None:
    """Test on each radio what the driver and the simulator assume. It transmits."""
    with interruption() as interrupted:
        from hil.lab.selftest import command

        command.selftest(loaded(file, overrides, backend), out, junit, interrupted)
