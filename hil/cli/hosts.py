"""The commands for a lab whose radios are on several hosts."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import File, Overrides, loaded, option
from hil.interruption import interruption
from testbed.errors import RunError

app = typer.Typer()


@app.command()
def host(
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Such as tcp://*:5560.")],
    radio: Annotated[
        list[str], typer.Option(metavar="URI", help="A radio that it may open. May be repeated.")
    ],
    keys: Path | None = option("DIR", "From `testbed keys`. Needed on all but loopback."),
    max_tx_gain: str | None = option("DB", "The highest tx_gain that a run may ask for."),
    band: str | None = option("LOW..HIGH", "Where its signal must lie, as 902MHz..928MHz."),
    sensor: list[str] | None = option(
        "MODULE:FUNCTION", "A sensor that it may import. May be repeated."
    ),
) -> None:
    """Serve this host's radios to one run after another, and keep them off in between."""
    with interruption() as interrupted:
        from hil.host.limits import Limits
        from hil.host.log import log_to_stderr
        from hil.host.server import serve
        from testbed.link.access import host_keys

        limits = Limits.parsed(max_tx_gain, band, sensor or [])
        log_to_stderr()

        def listening(address: str) -> None:
            with suppress(OSError):
                print(f"listening on {address}", flush=True)

        serve(listen, host_keys(listen, keys), radio, limits, listening, interrupted)


@app.command()
def status(file: File, overrides: Overrides = None) -> None:
    """Show each host and radio of the file, and exit with 1 if a run could not start."""
    from hil.backends import backend_for
    from hil.experiment import prepared
    from hil.status import notes, survey, table

    backend = backend_for(experiment := prepared(loaded(file, overrides)))
    if not backend.radios():
        print(
            f"`{experiment.backend}` uses no radio and no host; add --set backend=pluto for those"
        )
        return
    rows, problems = survey(backend)
    print(table(rows), flush=True)
    for text in notes(rows):
        print(text, file=sys.stderr)
    if problems:
        raise RunError("a run could not start:\n  " + "\n  ".join(problems))
