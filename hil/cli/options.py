"""The arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from testbed.experiment import Experiment

File = Annotated[Path, typer.Argument(metavar="FILE", help="The experiment file.")]
OptionalFile = Annotated[
    Path | None, typer.Argument(metavar="[FILE]", help="The experiment file; else a built-in one.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as policy.total_power=30."),
]
Backend = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="model, loopback, virtual, or radios (also called pluto)."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A new run directory; else one under runs/.")
]


def option(metavar: str, text: str, default: Any = None, min: int | None = None) -> Any:
    """Declare a command's option that takes a value. Use the result as the parameter's default."""
    return typer.Option(default, metavar=metavar, help=text, min=min)


def flag(name: str, text: str) -> Any:
    """Declare a command's on/off option. Use the result as the parameter's default."""
    return typer.Option(False, name, help=text)


def settings(overrides: list[str] | None, backend: str | None = None) -> list[str]:
    """`--set` and `--backend` as one list of overrides."""
    return [*(overrides or []), *([f"backend={backend}"] if backend else [])]


def loaded(
    file: Path | None, overrides: list[str] | None, backend: str | None = None
) -> "Experiment":
    """Load the experiment file, or the built-in one, with `--set` and `--backend` applied."""
    from testbed.experiment import load

    return load(file, settings(overrides, backend))
