"""The commands that run an experiment."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.options import (
    Backend,
    File,
    OptionalFile,
    Out,
    Overrides,
    flag,
    loaded,
    option,
    settings,
)
from hil.process.interruption import interruption
from testbed.errors import InputError, RunError

if TYPE_CHECKING:
    from testbed.experiment import Experiment

app = typer.Typer()

Capture = Annotated[bool, typer.Option("--capture", help="Record the received samples as SigMF.")]


@app.command()
def run(
    file: OptionalFile = None,
    backend: Backend = None,
    out: Out = None,
    overrides: Overrides = None,
    capture: Capture = False,
    channels: Path | None = option("TRACE", "Measured channels: a run, .npy, .npz, .mat or .csv."),
    channel_interval: str | None = option("TIME", "Between the trace's rows, as '1 ms'."),
    channel_variable: str | None = option("NAME", "The array of a .npz or .mat trace."),
    channel_columns: str | None = option("LIST", "The trace's column for each node, as 0,2,5."),
    channel_scale: str | None = option("X", "Multiplies the trace's values."),
    channel_transpose: bool = flag("--channel-transpose", "The trace is nodes by time."),
) -> None:
    """Run a whole experiment on this host."""
    from hil.launch.run import experiment_for
    from testbed.experiment.writer import format_text as quoted

    trace = {
        "trace": channels and quoted(str(channels)),
        "interval": channel_interval,
        "variable": channel_variable and quoted(channel_variable),
        "columns": channel_columns and quoted(channel_columns),
        "scale": channel_scale,
        "transpose": "true" if channel_transpose else None,
    }
    changes = [f"simulator.channels.{key}={value}" for key, value in trace.items() if value]
    experiment, cautions = experiment_for(file, settings(overrides, backend) + changes, channels)
    if changes and experiment.simulator.channels.trace is None:
        raise InputError("the --channel-... options describe a trace: name one with --channels")
    if not _run(experiment, out, capture, cautions=cautions):
        raise RunError("the run ended before its first step")


@app.command()
def fc(
    file: File,
    out: Out = None,
    backend: Backend = None,
    overrides: Overrides = None,
    capture: Capture = False,
) -> None:
    """Run the fusion center alone; start the nodes with `testbed node`, in any order."""
    _run(loaded(file, overrides, backend), out, capture, fc_alone=True)


@app.command()
def node(
    file: File,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The node's name in the file.")],
    connect: str | None = option("ADDRESS", "tcp://host:port; else fc.listen."),
    backend: Backend = None,
    overrides: Overrides = None,
) -> None:
    """Run one node until the fusion center has all its steps, or until Ctrl-C.

    If it shares its radio with other nodes, this runs them too.
    """
    import logging

    from hil.cli.display import Display
    from hil.launch import alone
    from hil.process.terminal import never_wait_for_output

    experiment = loaded(file, overrides, backend)
    # The node's loop, its driver and its sensor all print, and a blocked terminal must not stall
    # them.
    never_wait_for_output()
    log = logging.getLogger("testbed.node")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    with interruption() as interrupted:
        alone.run_node(experiment, name, connect, partial(Display(experiment), name), interrupted)


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "experiment.yaml"
    ),
    radio: list[str] | None = option(
        "URI", "Write it for this radio. Repeat it for more: the fusion center's comes first."
    ),
) -> None:
    """Write a commented experiment file, for the simulator or for your radios."""
    from hil.runs.output import create_text
    from testbed.experiment import template
    from testbed.experiment.lab_template import lab_template

    create_text(file, lab_template(radio) if radio else template(), "give another name")
    if radio:
        print(f"Wrote {file}. Cable the bench as its first lines say, and then run:")
        print(f"  testbed selftest {file} && testbed check {file}\n  testbed run {file}")
        print("To rehearse with no radio, add --backend virtual to each command.")
    else:
        print(f"Wrote {file}. Run it with: testbed run {file}")


def _run(
    experiment: "Experiment",
    out: Path | None,
    capture: bool,
    fc_alone: bool = False,
    cautions: Sequence[str] = (),
) -> int:
    """Run the experiment with progress on the terminal, print its summary, and give the number of
    steps that it made."""
    with interruption() as interrupted:
        from hil.backends import backend_for
        from hil.backends.radios import Radios
        from hil.cli.display import Display, conclude
        from hil.launch.run import run_experiment

        with closing(Display(experiment)) as display:
            result = run_experiment(
                experiment,
                out,
                capture=capture,
                listener=display,
                interrupted=interrupted,
                fc_alone=fc_alone,
                cautions=cautions,
            )
    backend = backend_for(experiment)
    radios = Radios(backend.own_radios(0) if fc_alone else backend.radios())
    cut_short = result.steps < (result.experiment.steps or 0)
    conclude(
        result,
        "run",
        cut_short,
        radios.closing_notes(x for x in result.events() if x.code == "left_on"),
    )
    return result.steps
