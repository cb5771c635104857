"""Runs an experiment on any backend, from its checks before the start to its summary."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.radios import Radios
from hil.channels.traces.inherited import inherited
from hil.channels.traces.trace import fit_to_trace, trace_summary
from hil.launch.alone import run_fc
from hil.launch.evidence import is_only_refusal, record_failure, set_aside_false_start
from hil.launch.launcher import Launcher
from hil.launch.node_groups import node_groups
from hil.process.jobs import TRACKING
from hil.process.progress import FUSION_CENTER, LAUNCHER, Interrupted, Listener, Notice, Notify
from hil.process.resources import require_open_files
from hil.runs.output import is_there, remove_run
from hil.runs.reading.run import Run
from hil.runs.scoring.finish import finish, score_ideal
from hil.runs.writing.arrays import Arrays
from hil.runs.writing.code import copy_code, modules_of
from hil.runs.writing.recorder import Recorder
from testbed.errors import TestbedError, UserCodeError, UserCodeHung
from testbed.experiment import Experiment, load, override
from testbed.experiment.effects import budget_warning, ignored_keys
from testbed.experiment.watts import unit_warnings
from testbed.inputs.recorded import resolved_with_truth
from testbed.link import access
from testbed.payload import require_tracking
from testbed.recording.format import Event, EventKind
from testbed.recording.writer import create_run
from testbed.usercode import plugins


class Center(NamedTuple):
    """Says how to make a run that does something other than tracking, such as a run of sums."""

    session: str  # the fusion center's `Session` class, as `module:Class`
    # `compute` makes the run on the `model` backend, which has no agents and so no Session.
    compute: Callable[[Experiment, Path, Notify, Interrupted], None]
    # `failure()` gives the error because of which the user's program ended the run, or None.
    failure: Callable[[], TestbedError | None] = lambda: None


def experiment_for(
    base: Experiment | Path | str | None, changes: Sequence[str], trace: Path | None
) -> tuple[Experiment, list[str]]:
    """Give the experiment to run, which is `base` with the `--set` `changes`, and warnings about
    it.

    With no `base`, a `trace` that is a run directory gives that run's experiment.
    """
    if base is None and trace is not None and trace.is_dir():
        return inherited(trace, changes)
    return override(base, changes) if isinstance(base, Experiment) else load(base, changes), []


def run_experiment(
    experiment: Experiment,
    out: Path | None = None,
    *,
    capture: bool = False,
    plot: bool = True,
    feed: bool = True,
    listener: Listener = lambda who, status: None,
    interrupted: Interrupted = lambda: False,
    fc_alone: bool = False,
    cautions: Sequence[str] = (),
    arrays: Arrays | None = None,
    center: Center | None = None,
    held: Radios | None = None,
) -> Run:
    """Run the experiment, write its summary, and give the `Run`.

    A run that fails also gets a summary, and its directory keeps the reason, before the error is
    raised. With `fc_alone`, the nodes are started by hand. `cautions` are the caller's own warnings
    for the log, and `arrays` are inputs that the run directory is to keep. `held` are the radios,
    if this process has reserved them already.
    """
    warnings = [Event.warning("inherited_settings", text) for text in cautions]
    warnings += [Event.warning("ignored_key", str(key)) for key in ignored_keys(experiment)]
    warnings += [Event.warning("full_scale", text) for text in unit_warnings(experiment)]
    backend = backend_for(experiment)
    if not center:
        require_tracking(experiment)
    if fc_alone:
        backend.require_agents("agents", "`testbed run`, or another --backend")
    if capture:
        backend.require_agents("samples to capture", "--backend loopback")
    experiment = prepared(experiment)
    require_open_files(node_groups(experiment) if backend.has_agents else [], len(backend.hosts()))
    own = backend.own_radios(0) if fc_alone else backend.radios()
    with nullcontext(held) if held else Radios(own, partial(_pass_on, listener)) as radios:
        unreachable = None if held else radios.try_to_reserve()
        backend.experiment = experiment
        warnings += backend.fit_gain()
        experiment = backend.experiment
        earlier = set_aside_false_start(out)
        existed = is_there(out)
        folder = create_run(experiment, out)
        experiment = arrays.move_into(folder, experiment) if arrays else experiment
        # The backend needs the experiment that has `steps` and the arrays' new paths filled in.
        backend.experiment = experiment
        log, taken = Recorder(folder, listener), trace_summary(experiment)
        log.keep(radios.warnings)
        for text in taken[:1]:
            log.event(Event.of(EventKind.TABLE, text))
        for event in (*(Event.warning("trace", text) for text in taken[1:]), *warnings):
            log.event(event)
        if earlier:
            text = f"{out} held a run whose radios failed, which is now in {earlier}"
            log.event(Event.warning("moved_aside", text))
        given_up = center.failure if center else lambda: None
        with plugins.watching(log.event, interrupted):
            try:
                copy_code(folder, modules_of(experiment), plugins.folder_of(experiment))
                if unreachable:
                    raise unreachable
                if fc_alone:
                    run_fc(backend, radios, folder, log, interrupted, capture)
                elif backend.has_agents:
                    session = center.session if center else TRACKING
                    launcher = Launcher(backend, radios, folder, log, interrupted)
                    launcher.run(capture, session, feed, given_up=given_up)
                elif center:
                    center.compute(experiment, folder, partial(log, FUSION_CENTER), interrupted)
                else:
                    backend.compute(folder, partial(log, FUSION_CENTER), interrupted, feed)
            except TestbedError as error:
                if is_only_refusal(error, folder):
                    remove_run(folder, keep_folder=existed)
                    raise
                record_failure(folder, error, radios)
                with suppress(TestbedError):
                    if not isinstance(error, UserCodeError | UserCodeHung):
                        score_ideal(folder, experiment, log.event)
                    finish(folder, log.timings, plot)
                raise type(error)(f"{error}\nWhat the run logged is in {folder}") from error
            if reason := given_up():
                record_failure(folder, reason, radios)
            score_ideal(folder, experiment, log.event)
        run = finish(folder, log.timings, plot)
    if unspent := budget_warning(experiment, run.summary["total_power"]):
        log.event(Event.warning("unspent_budget", unspent))
    return run


def _pass_on(listener: Listener, warning: Event) -> None:
    listener(LAUNCHER, Notice(warning, once=True))


def prepared(experiment: Experiment) -> Experiment:
    """Check an experiment's tables, trace and addresses, and give it with `steps` filled in from
    the length of the table or the trace.

    Call this before a directory is made or a radio is touched, so that bad input is found first.
    """
    by_table = resolved_with_truth(experiment)
    for address in filter(None, [experiment.fc.listen, experiment.fc.feed]):
        access.require_protection(address, experiment.security)
    experiment = fit_to_trace(experiment)
    # With no `steps`, the run ends with its table or its channels, whichever is shorter.
    steps = min(filter(None, [by_table.steps, experiment.steps]), default=None)
    return replace(experiment, process=by_table.process, steps=steps)
