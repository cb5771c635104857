"""The command that turns a table of readings into an experiment file."""

import shlex
import sys
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import flag, option
from testbed.errors import InputError

app = typer.Typer()

_CURE = "give --out a new name, or remove it first"


@app.command()
def fit(
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="A table of readings: text or .xlsx.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="EXPERIMENT", help="The experiment file to write; a new one.")
    ],
    column: str | None = option("NAME", "The column that holds the readings."),
    by: str | None = option("NAME", "The column that names each row's sensor, if one does."),
    nodes: str | None = option("A,B", "The sensors: columns, or values under --by. Else all."),
    time: str | None = option("COLUMN", "The time column, or none. Else it is found."),
    time_format: str | None = option("FORMAT", "Its format, as for strptime. Else it is found."),
    missing: list[str] | None = option("VALUE", "A value that stands for no reading; repeat it."),
    transpose: bool = flag("--transpose", "The table has a row for each sensor."),
) -> None:
    """Fit the model to recorded readings, and write an experiment that tracks them."""
    if out.exists() or out.is_symlink():
        raise InputError(f"{out} already exists; {_CURE}")
    from hil.fit.sensors import read_sensors
    from testbed.inputs.choices import Choices

    codes = tuple(code for code in missing or () if code.strip())  # An empty cell always is one.
    sensors = read_sensors(table, Choices(column, by, time, time_format, codes, transpose), nodes)
    print(sensors.summary, flush=True)
    for warning in sensors.warnings:
        print(f"warning: {warning}", file=sys.stderr)

    from hil.fit.bench import settings_for
    from hil.fit.document import experiment_text, figures
    from hil.fit.estimate import fit_readings
    from hil.fit.verdict import verdict
    from hil.runs.output import create_text

    result = fit_readings(sensors.readings)
    link = settings_for(result)
    notes = verdict(sensors, result, link)
    create_text(out, experiment_text(sensors, result, link, [sensors.summary, *notes], out), _CURE)
    print("", figures(sensors, result), "", *(textwrap.fill(note, 100) for note in notes), sep="\n")
    print(f"\nWrote {out}. Track the readings with: testbed run {shlex.quote(str(out))}")
