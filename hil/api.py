"""The calls for Python programs: `hil.run`, `hil.replay` and `hil.open_run`."""

import inspect
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from hil.launch.run import experiment_for, run_experiment
from hil.process.calling import Call, OnInterrupt, Overrides
from hil.runs.reading.run import Run
from hil.runs.writing.arrays import CHANNELS, READINGS, SOURCE, Arrays
from testbed.experiment import Experiment, load
from testbed.experiment.overrides import as_overrides
from testbed.recording.format import Event


def run(
    experiment: Experiment | Path | str | None = None,
    overrides: Overrides = (),
    *,
    backend: str | None = None,
    out: Path | str | None = None,
    capture: bool = False,
    policy: Any = None,
    estimator: Any = None,
    source: Any = None,
    readings: Any = None,
    channels: Any = None,
    on_interrupt: OnInterrupt = "return",
) -> Run:
    """Run an experiment as `testbed run` does, and give the stored Run. `experiment` is an
    Experiment, a file's path, or None for the built-in one.

    `overrides` are {"policy.total_power": 30} or ["policy.total_power=30"]. `policy` and
    `estimator` are each a name, a class, an object or a function. `source` [steps], `readings`
    [steps, nodes] and `channels` [time, nodes] are each an array or a path, and `channels` may be a
    Run. Ctrl-C ends the run early; the call then returns with a warning, or with
    `on_interrupt="raise"` raises KeyboardInterrupt. A missed `expect` limit raises nothing: see
    `hil.missed`.
    """
    given = {"backend": backend, "policy.kind": policy, "filter.kind": estimator}
    given |= {SOURCE: source, READINGS: readings, CHANNELS: channels}
    with Call(on_interrupt) as call, closing(Arrays()) as arrays:
        by_key = dict(overrides) if isinstance(overrides, Mapping) else {}
        by_key |= {key: value for key, value in given.items() if value is not None}
        changes = [] if isinstance(overrides, Mapping) else as_overrides(overrides)
        trace, by_key = by_key.get(CHANNELS), arrays.in_place_of(by_key)
        trace = None if trace is None else Path(by_key[CHANNELS])
        experiment, cautions = experiment_for(experiment, changes + call.changes(by_key), trace)
        experiment = arrays.write(experiment)
        with call.interruptible() as interrupted:
            result = run_experiment(
                experiment,
                None if out is None else Path(out),
                capture=capture,
                listener=call.listen,
                interrupted=interrupted,
                cautions=cautions,
                arrays=arrays,
            )
        if interrupted():
            call.on_event(_interruption("run", result))
        return result


def replay(
    capture: Run | Path | str,
    experiment: Experiment | Path | str | None = None,
    overrides: Overrides = (),
    *,
    out: Path | str | None = None,
    estimator: Any = None,
    on_interrupt: OnInterrupt = "return",
) -> Run:
    """Put a capture through the receiver and filter again, as `testbed replay` does.

    Only a recording with no journal needs its `experiment`. The other arguments are as for
    `hil.run`.
    """
    from hil.runs.capture.replay import Replay

    with Call(on_interrupt) as call:
        changes = ["filter.options=null"] if _takes_no_options(estimator) else []
        changes += call.changes(overrides)
        changes += call.changes({} if estimator is None else {"filter.kind": estimator})
        own = experiment if isinstance(experiment, Experiment | None) else load(experiment)
        path = capture.folder if isinstance(capture, Run) else Path(capture)
        with (
            call.interruptible() as interrupted,
            closing(Replay(path, own, changes, interrupted)) as job,
        ):
            result = job.run(None if out is None else Path(out), partial(call.listen, ""))
        if interrupted():
            call.on_event(_interruption("replay", result))
        return result


def open_run(folder: Path | str) -> Run:
    """Open a run directory. The Run gives its arrays, `summary`, `experiment` and `events()`."""
    return Run(folder)


def _interruption(what: str, result: Run) -> Event:
    text = f"the {what} was interrupted after {result.steps} steps; see {result.folder}"
    return Event.warning("interrupted", text)


def _takes_no_options(estimator: Any) -> bool:
    """Whether the estimator is a ready-made object, to which no `filter.options` can be given."""
    update = getattr(estimator, "update", None)
    return inspect.ismethod(update) and len(inspect.signature(update).parameters) == 3
