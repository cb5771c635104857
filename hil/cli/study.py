"""The commands that make figures from many runs."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def paper(out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write them.")]) -> None:
    """Make the paper's six figures, as PNG and PDF, each with its CSV."""
    from hil.paper import make_figures

    print(f"Wrote {len(make_figures(out))} files to {out}")
