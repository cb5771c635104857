"""Runs an experiment on any backend, from its checks before the start to its summary."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from hil.launch.launcher import Launcher
from hil.progress import FUSION_CENTER, Interrupted, Listener, Notice, Status, Timing
from hil.runs.output import remove_run
from hil.runs.reading.run import Run
from hil.runs.scoring.finish import finish, score_ideal
from hil.runs.writing.arrays import Arrays
from hil.runs.writing.warning_log import WarningLog, add_event
from hil.traces.trace import fit_to_trace, trace_summary
from testbed.errors import InputError, RadioError, TestbedError, UserCodeError, UserCodeHung
from testbed.experiment import Experiment
from testbed.experiment.effects import budget_warning, ignored_keys
from testbed.inputs.recorded import resolved
from testbed.link import access
from testbed.recording.format import Event, EventKind
from testbed.recording.writer import create_run
from testbed.usercode import plugins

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
    cautions: Sequence[str] = (),
    arrays: Arrays | None = None,
) -> Run:
    """Run, score and open. If the run fails, what it had logged is scored before the error.

    `start` takes the launcher's place, `cautions` are the caller's own warnings for the log, and
    `arrays` are inputs that the run directory is to keep.
    """
    cautions = [*cautions, *map(str, ignored_keys(experiment))]
    experiment = prepared(experiment, capture, whole_bench=start is None)
    with _reserved(experiment, whole_bench=start is None):
        existed = out is not None and os.access(out, os.F_OK)
        folder = create_run(experiment, out)
        experiment = arrays.move_into(folder, experiment) if arrays else experiment
        log = _Listener(folder, listener)
        log.begin(experiment, cautions)
        with plugins.watching(log.warn, interrupted):
            try:
                if experiment.backend == "model":
                    from hil.model import run_model

                    run_model(experiment, folder, partial(log, FUSION_CENTER), interrupted, feed)
                elif start:
                    start(experiment, folder, log, interrupted)
                else:
                    Launcher(experiment, folder, log, interrupted).run(capture, feed=feed)
            except TestbedError as error:
                if isinstance(error, InputError | RadioError) and not Run(folder).steps:
                    remove_run(folder, keep_folder=existed)
                    raise
                with suppress(TestbedError):
                    if not isinstance(error, UserCodeError | UserCodeHung):
                        score_ideal(folder, experiment, log.warn)
                    finish(folder, log.timings, plot)
                raise type(error)(f"{error}\nWhat the run logged is in {folder}") from error
            score_ideal(folder, experiment, log.warn)
        run = finish(folder, log.timings, plot)
    if text := budget_warning(experiment, run.summary["total_power"]):
        log.warn(text)
    return run


class _Listener:
    """Keeps the timings and logs the warnings of all processes, and passes everything on."""

    def __init__(self, folder: Path, listener: Listener) -> None:
        self.timings: dict[str, Timing] = {}
        self._folder, self._warnings, self._listener = folder, WarningLog(folder), listener

    def __call__(self, who: str, status: Status) -> None:
        if isinstance(status, Timing):
            self.timings[f"node {status.node}" if status.node else who] = status
        if not isinstance(status, Notice) or self._warnings.admit(status.event):
            self._listener(who, status)

    def begin(self, experiment: Experiment, cautions: Sequence[str]) -> None:
        taken = trace_summary(experiment)
        for text in taken[:1]:
            event = Event(None, EventKind.TABLE, None, text)
            add_event(self._folder, event)
            self("the launcher", Notice(event))
        for text in (*taken[1:], *cautions):
            self.warn(text)

    def warn(self, text: str) -> None:
        self("the launcher", Notice(Event(None, EventKind.WARNING, None, text)))


def _reserved(experiment: Experiment, whole_bench: bool) -> AbstractContextManager[None]:
    """Refuse a radio that is in use before any is changed, and keep other runs off them all."""
    if experiment.backend != "pluto":
        return nullcontext()
    from testbed.radio.pluto import reserved

    own = {"fusion center": experiment.fc.radio or ""}
    return reserved(radios_of(experiment) if whole_bench else own)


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
