"""The `testbed` command. Commands import what they need when they run, so `--help` is quick."""

import gc
import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

import testbed
from hil.cli import fit, lab, results, running, study
from hil.process.resources import fill_closed_streams, refusal
from testbed.errors import TestbedError

app = typer.Typer(
    help="Track a signal over software radios, real or simulated. Start with `testbed run`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _module in (running, fit, lab, results, study):
    app.add_typer(_module.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"af-testbed {testbed.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. The exit status is 0 if done, 1 after a failure, 2 for bad input."""
    # The matrices here are so small that more BLAS threads would only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    fill_closed_streams()
    # A node's name may have characters that the terminal's encoding lacks.
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        try:
            app(prog_name="testbed")
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        failure = error if isinstance(error, TestbedError) else refusal(error)
        if failure is None:
            raise
        with suppress(OSError):
            print(f"error: {failure}", file=sys.stderr)
        sys.exit(failure.exit_status)
    finally:
        _drop_unwritable_output()
        # Without this, Python would spend 0.3 s at exit collecting numba's and matplotlib's
        # objects.
        gc.freeze()


def _drop_unwritable_output() -> None:
    """Discard output that cannot be flushed, or Python's exit would fail on it with status 120."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
