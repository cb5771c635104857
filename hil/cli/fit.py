"""The command that turns a table of readings into an experiment file."""

import shlex
import sys
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError, explained

app = typer.Typer()


@app.command()
def fit(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A text table of readings.")],
    out: Annotated[
        Path, typer.Option(metavar="EXPERIMENT", help="The experiment file to write; a new one.")
    ],
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that holds the readings.")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The column that names each row's sensor, if one does."),
    ] = None,
    nodes: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The sensors: columns, or values under --by. Else all."),
    ] = None,
) -> None:
    """Fit the model to recorded readings, and write an experiment that tracks them."""
    if out.exists() or out.is_symlink():
        raise InputError(f"{out} already exists; give --out a new name, or remove it first")
    from hil.fit.sensors import read_sensors

    sensors = read_sensors(table, column, by, nodes)
    print(sensors.summary, flush=True)
    for warning in sensors.warnings:
        print(f"warning: {warning}", file=sys.stderr)

    from hil.fit.bench import settings_for
    from hil.fit.document import experiment_text, figures
    from hil.fit.estimate import fit_readings
    from hil.fit.verdict import verdict

    result = fit_readings(sensors.readings)
    link = settings_for(result)
    notes = verdict(sensors, result, link)
    _save(experiment_text(sensors, result, link, [sensors.summary, *notes], out), out)
    print("", figures(sensors, result), "", *(textwrap.fill(note, 100) for note in notes), sep="\n")
    print(f"\nWrote {out}. Track the readings with: testbed run {shlex.quote(str(out))}")


def _save(text: str, out: Path) -> None:
    with explained(InputError, f"{out}: cannot be written"):
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
