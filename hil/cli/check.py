"""The command that checks a bench."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import Backend, File, Overrides, loaded
from hil.interruption import interruption
from testbed.errors import RunError

app = typer.Typer()


@app.command()
def check(
    file: File,
    backend: Backend = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder; else one under runs/.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Check the radios, streams, signals and clocks of a bench. It transmits for about 5 s."""
    with interruption() as interrupted:
        from hil.backends import backend_for
        from hil.check.bench import examine
        from hil.check.files import save
        from hil.check.judge import judge
        from hil.check.table import table

        experiment = loaded(file, overrides, backend)
        print(f"Checking {file} on {experiment.backend} ...", file=sys.stderr, flush=True)
        findings, spectra, folder = examine(experiment, out, interrupted)
        verdict = judge(experiment, findings)
        print(table(experiment, verdict), flush=True)
        save(folder, experiment, findings, verdict, spectra)
    print(f"Results: {folder}", flush=True)
    for text in backend_for(experiment).how_to_wake():
        print(text, flush=True)
    if failures := verdict.failures:
        names = [f"{row.check} {row.subject and 'of ' + row.subject}".strip() for row in failures]
        raise RunError(f"the check failed: {', '.join(names)}")
    print("The check passed.")
