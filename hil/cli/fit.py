"""The command that turns a table of readings into an experiment file."""

import shlex
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.options import flag, option
from testbed.errors import InputError

if TYPE_CHECKING:
    from hil.studies.fit.sensors import Sensors
    from testbed.inputs.choices import Choices

app = typer.Typer()

_REMEDY = "give --out a new name, or remove it first"


@app.command()
def fit(
    table: Annotated[
        Path,
        typer.Argument(
            metavar="TABLE_OR_RUN", help="A table of readings (text or .xlsx), or a run directory."
        ),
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
        raise InputError(f"{out} already exists; {_REMEDY}")
    from hil.studies.fit.sensors import read_sensors
    from testbed.inputs.choices import Choices

    # A blank --missing is dropped, since an empty cell always counts as missing.
    codes = tuple(code for code in missing or () if code.strip())
    choices = Choices(column, by, time, time_format, codes, transpose)
    if table.is_dir():
        _fit_run(table, choices, nodes, out)
    else:
        _fit(read_sensors(table, choices, nodes), out)


def _fit_run(folder: Path, choices: "Choices", nodes: str | None, out: Path) -> None:
    """Fit a run's readings. A run may come from anyone, so its radios and code are not copied."""
    from hil.runs.reading.export import reading_interval, write_readings
    from hil.runs.reading.records import Records
    from hil.studies.fit.document import live_settings
    from hil.studies.fit.sensors import read_sensors
    from testbed.experiment import load

    run, table = Records(folder), out.with_name(f"{out.stem}-readings.csv")
    if choices.by or choices.time or choices.time_format or choices.transpose:
        raise InputError(
            f"{folder} is a run, so --by, --time, --time-format and --transpose do not apply"
        )
    if table.exists() or table.is_symlink():
        raise InputError(f"{table}, for the run's readings, already exists; {_REMEDY}")
    write_readings(run, table)
    try:
        sensors, process = read_sensors(table, choices, nodes), run.experiment.process
        _fit(sensors._replace(unit=process.unit or "", interval=reading_interval(run)), out)
    finally:
        if not out.exists():
            table.unlink()
    if not process.readings:
        options = shlex.join(f"--set={text}" for text in live_settings(load(out)))
        print(f"For the live sensors, at the same air.step_rate, add to your own run:\n  {options}")


def _fit(sensors: "Sensors", out: Path) -> None:
    """Fit the model to the sensors' readings, print the result, and write the experiment `out`."""
    print(sensors.summary, flush=True)
    for warning in sensors.warnings:
        print(f"warning: {warning}", file=sys.stderr)

    from hil.runs.output import create_text
    from hil.studies.fit.document import experiment_text, figures
    from hil.studies.fit.estimate import fit_readings
    from hil.studies.fit.verdict import settings_for, verdict

    result = fit_readings(sensors.readings)
    link = settings_for(result)
    notes = verdict(sensors, result, link)
    create_text(
        out, experiment_text(sensors, result, link, [sensors.summary, *notes], out), _REMEDY
    )
    print("", figures(sensors, result), "", *(textwrap.fill(note, 100) for note in notes), sep="\n")
    print(f"\nWrote {out}. Track the readings with: testbed run {shlex.quote(str(out))}")
