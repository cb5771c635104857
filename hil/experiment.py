"""Runs an experiment on any backend, from its checks before the start to its summary."""

import json
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from hil.launch.launcher import Launcher
from hil.launch.warning_log import WarningLog
from hil.progress import Interrupted, Listener, Notice, Status, Timing
from hil.runs.reader import Run
from hil.runs.summary import summarise
from hil.traces.trace import fit_to_trace
from testbed.errors import InputError, RadioError, TestbedError
from testbed.experiment import Experiment
from testbed.link import access
from testbed.recorded import resolved
from testbed.recording import format as fmt
from testbed.recording.writer import create_run, write_failure

Start = Callable[[Experiment, Path, Listener, Interrupted], None]


def run_experiment(
    experiment: Experiment,
    out: Path | None = None,
    *,
    capture: bool = False,
    plot: bool = True,
    feed: bool = True,
    listener: Listener = lambda who, status: None,
    interrupted: Interrupted = lambda: False,
    start: Start | None = None,
) -> Run:
    """Run, score and open. If the run fails, what it had logged is scored before the error."""
    experiment = prepared(experiment, capture, whole_bench=start is None)
    with _reserved(experiment, whole_bench=start is None):
        return _run(experiment, out, capture, plot, feed, listener, interrupted, start)


def _reserved(experiment: Experiment, whole_bench: bool) -> AbstractContextManager[None]:
    """Refuse a radio that is in use before any is changed, and keep other runs off them all."""
    if experiment.backend != "pluto":
        return nullcontext()
    from testbed.radio.pluto import reserved

    own = {"fusion center": experiment.fc.radio or ""}
    return reserved(radios_of(experiment) if whole_bench else own)


def _run(
    experiment: Experiment,
    out: Path | None,
    capture: bool,
    plot: bool,
    feed: bool,
    listener: Listener,
    interrupted: Interrupted,
    start: Start | None,
) -> Run:
    existed = out is not None and os.access(out, os.F_OK)
    folder = create_run(experiment, out)
    timings: dict[str, Timing] = {}
    warnings = WarningLog(folder)

    def listen(who: str, status: Status) -> None:
        if isinstance(status, Timing):
            timings[who] = status
        if not isinstance(status, Notice) or warnings.admit(status.event):
            listener(who, status)

    try:
        if experiment.backend == "model":
            from hil.model import run_model

            run_model(
                experiment,
                folder,
                lambda status: listen("the fusion center", status),
                interrupted,
                feed,
            )
        elif start:
            start(experiment, folder, listen, interrupted)
        else:
            Launcher(experiment, folder, listen, interrupted).run(capture, feed=feed)
    except TestbedError as error:
        if isinstance(error, InputError | RadioError) and not Run(folder).steps:
            remove_run(folder, keep_folder=existed)  # so that the same --out can be tried again
            raise
        with suppress(TestbedError):
            finish(folder, experiment, timings, plot)
        raise type(error)(f"{error}\nWhat the run logged is in {folder}") from error
    return finish(folder, experiment, timings, plot)


def prepared(experiment: Experiment, capture: bool = False, whole_bench: bool = True) -> Experiment:
    """Find bad input now, before a directory is made or a radio touched."""
    if capture and experiment.backend == "model":
        raise InputError("`model` has no samples to capture: use --backend loopback")
    by_table = resolved(experiment)
    for address in filter(None, [experiment.fc.listen, experiment.fc.feed]):
        access.require_protection(address, experiment.security)
    experiment = fit_to_trace(experiment)
    # With no `steps`, the run ends with its table or its channels, whichever is shorter.
    steps = min(filter(None, [by_table.steps, experiment.steps]), default=None)
    experiment = replace(experiment, process=by_table.process, steps=steps)
    if experiment.backend == "pluto" and whole_bench:
        from testbed.radio.pluto import check_distinct

        check_distinct(radios_of(experiment))
    return experiment


def radios_of(experiment: Experiment) -> dict[str, str]:
    """The URIs that the file gives, by the label that messages use."""
    named = {"fusion center": experiment.fc.radio}
    named |= {f"node {node.name}": node.radio for node in experiment.nodes}
    return {label: uri for label, uri in named.items() if uri}


def finish(
    folder: Path, experiment: Experiment | None, timings: dict[str, Timing], plot: bool
) -> Run:
    """Write the ideal (given the user's experiment), the summary and the plot."""
    run = Run(folder)
    if experiment:
        from hil.runs.ideal import write_ideal

        write_ideal(run, experiment)
    timing = timings.get("the fusion center")
    summary = summarise(run, timing.air / timing.wall if timing and timing.wall else None)
    try:
        _write_whole(folder / fmt.SUMMARY, json.dumps(summary, indent=2).encode())
        _write_whole(folder / fmt.TIMING, msgspec.json.encode(timings))
        if plot and run.steps:
            from hil.runs.plot import plot_track

            plot_track(run, folder / fmt.PLOT)
    except OSError as error:
        raise write_failure(folder, error) from None
    return Run(folder)


def _write_whole(path: Path, data: bytes) -> None:
    partial = path.with_suffix(".partial")
    try:
        partial.write_bytes(data + b"\n")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_run(folder: Path, keep_folder: bool) -> None:
    for path in folder.iterdir():  # it was empty before this run
        path.unlink()
    if not keep_folder:
        folder.rmdir()
