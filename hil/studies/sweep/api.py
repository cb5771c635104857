"""`hil.run_sweep`: `testbed sweep` for Python programs."""

import inspect
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hil.channels.traces.inherited import inherited
from hil.process.calling import Call, OnInterrupt, Overrides
from hil.runs.writing.arrays import CHANNELS, READINGS, SOURCE, Arrays
from hil.studies.sweep.figure_options import Choices, parse_labels
from hil.studies.sweep.functions import title_of
from hil.studies.sweep.grid import make_grid, split_values, varied_over
from hil.studies.sweep.metrics import Metrics
from hil.studies.sweep.origin import call_text
from hil.studies.sweep.runner import run_sweep as complete
from hil.studies.sweep.table import Row, Sweep
from testbed.errors import InputError, RunError
from testbed.experiment import Experiment
from testbed.experiment.overrides import as_overrides, as_text
from testbed.experiment.scalars import parse_option
from testbed.recording.format import Event

_ARGUMENTS = {  # maps an experiment key to the argument of `run_sweep` that sets it
    "policy.kind": "policy",
    "filter.kind": "estimator",
    SOURCE: "source",
    READINGS: "readings",
    CHANNELS: "channels",
}


def run_sweep(
    experiment: Experiment | Path | str | None = None,
    vary: Mapping[str, Iterable[Any]] | Sequence[str] = (),
    *,
    seeds: int = 5,
    out: Path | str | None = None,
    overrides: Overrides = (),
    backend: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    figure: str | Sequence[str] | None = None,
    x: str | None = None,
    metrics: Metrics = (),
    keep: bool = False,
    trial: Callable[[Any], Mapping[str, Any]] | str | None = None,
    labels: Mapping[Any, str] | Sequence[str] | None = None,
    title: str | None = None,
    policy: Any = None,
    estimator: Any = None,
    source: Any = None,
    readings: Any = None,
    channels: Any = None,
    on_interrupt: OnInterrupt = "return",
) -> Sweep:
    """Run every combination of some keys' values with several seeds, as `testbed sweep` does.

    `vary` is {"policy.total_power": [10, 30]} or ["policy.total_power=10,30"]. A value of
    `policy.kind` or `filter.kind`, here or in `overrides`, may be a class, an object or a function.
    `metrics` are functions from a Run to a number, as a list or by the names of their columns.
    `figure` is one column to draw or several, and `x` the one to draw them against.

    `trial` makes this a sweep of sums. It is a function that takes each run's Bench, and returns a
    dict of numbers. `labels` gives the figures' words for columns, keys and values, and `title`
    their title.

    Runs that failed or were interrupted give a warning, and RunError if none has ended well. The
    arguments from `policy` on are those of `hil.run`.
    """
    arguments = dict(locals())
    for name, count in {"seeds": seeds, "workers": 1 if workers is None else workers}.items():
        if not hasattr(count, "__index__") or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")
    choices = _choices(figure, x, labels, title)
    folder = _new_folder() if out is None else Path(out)
    with Call(on_interrupt) as call, closing(Arrays()) as arrays:
        values = (policy, estimator, source, readings, channels)
        given = {k: v for k, v in zip(_ARGUMENTS, values, strict=True) if v is not None}
        by_key = dict(overrides) if isinstance(overrides, Mapping) else {}
        by_key = arrays.in_place_of(by_key | given | ({"backend": backend} if backend else {}))
        changes = [] if isinstance(overrides, Mapping) else as_overrides(overrides)
        changes += call.changes(by_key)
        if isinstance(vary, Mapping):
            vary = {key: [call.text(key, v) for v in _listed(key, vs)] for key, vs in vary.items()}
        base = Path(experiment) if isinstance(experiment, str) else experiment
        if base is None and channels is not None and Path(by_key[CHANNELS]).is_dir():
            (base, cautions), changes = inherited(Path(by_key[CHANNELS]), changes), []
            for text in cautions:
                call.on_event(Event.warning("inherited_settings", text))

        def adapt(point: Experiment) -> Experiment:
            return arrays.read_from(folder, arrays.write(point))

        if not isinstance(vary, Mapping):
            vary = _axes(vary)
        grid = make_grid(base, vary, int(seeds), changes, metrics or (), bool(keep), adapt, trial)
        for key in (*given, *arrays.files):
            if grid.trial and key != CHANNELS:
                raise InputError(f"`{_ARGUMENTS[key]}` is for tracking, and a `trial` adds vectors")
            if varied := varied_over(key, grid.keys):
                raise InputError(
                    f"`{_ARGUMENTS[key]}` would never be used, because `vary` has {varied}. Leave "
                    "one of them out"
                )
        files = list(arrays.files.values())
        command = _call_text(arguments | {"vary": vary})
        with call.interruptible() as interrupted:
            sweep = complete(
                grid,
                folder,
                interrupted,
                workers,
                scheduler,
                choices,
                call.on_event,
                files,
                command,
            )
        if not interrupted() and not any(row["status"] == "ok" for row in sweep.rows):
            raise RunError("\n".join(sweep.problems))
        if sweep.problems:
            call.on_event(Event.warning("failed_runs", "\n".join(sweep.problems)))
    rows, means = ([_typed(row, grid.keys) for row in table] for table in (sweep.rows, sweep.means))
    return replace(sweep, rows=rows, means=means)


def _call_text(arguments: dict[str, Any]) -> str:
    """The call of `run_sweep` as text, without the arguments that were left to their defaults."""
    parameters = inspect.signature(run_sweep).parameters
    given = {name: x for name, x in arguments.items() if x is not parameters[name].default}
    for name in given.keys() & {"source", "readings", "channels"}:
        # A list is made an array, so that the text gives only its shape. The sweep's folder has the
        # numbers in a file.
        if isinstance(given[name], list | tuple):
            given[name] = np.asarray(given[name])
    return call_text("hil.run_sweep", given)


def _choices(figure: Any, x: Any, labels: Any, title: Any) -> Choices:
    """Check the arguments of `run_sweep` that concern the figures, and give them as Choices."""
    is_many = isinstance(figure, Iterable) and not isinstance(figure, str)
    figures = list(figure) if is_many else [figure]
    if figure is None:
        figures = []
    elif not (figures and all(isinstance(name, str) for name in figures)):
        raise InputError(f"figure must be a column's name or a list of them, not {figure!r:.60}")
    if not isinstance(x, str | None):
        raise InputError(f"x must be the name of one column, not {x!r:.60}")
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {title!r:.60}")
    if isinstance(labels, Mapping) and all(isinstance(new, str) for new in labels.values()):
        by_text = {_as_varied(old): new for old, new in labels.items()}
    elif isinstance(labels, list | tuple | None) and all(isinstance(y, str) for y in labels or ()):
        by_text = parse_labels(labels or ())
    else:
        raise InputError(f'labels must be {{old: "new"}} or ["OLD=NEW"], not {labels!r:.60}')
    return Choices(figures, x, by_text, title)


def _as_varied(value: Any) -> str:
    """Give a key of `labels` (a name, a function or a varied value) as the text that the sweep's
    tables use for it.
    """
    if isinstance(value, str):
        return value
    return title_of(value) if callable(value) else as_text(value)


def _axes(vary: Any) -> list[str]:
    """Give `vary`, which is one or several texts of the form KEY=V1,V2, as a list."""
    is_many = isinstance(vary, Iterable) and not isinstance(vary, str)
    axes = list(vary) if is_many else [] if vary is None else [vary]
    if not all(isinstance(axis, str) for axis in axes):
        raise InputError(f'vary must be {{key: values}} or ["KEY=V1,V2"], not {vary!r:.60}')
    return axes


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, str):
        return split_values(values)
    if isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary: {key} needs a list of values, not {values!r:.60}")
    return list(values)


def _typed(row: Row, keys: list[str]) -> Row:
    """Give a table's row with the values of the varied `keys` turned from text into numbers, where
    they are plain numbers.
    """
    return row | {key: parse_option(row[key]) for key in keys}


def _new_folder() -> Path:
    return Path("runs", time.strftime("sweep-%Y%m%d-%H%M%S-") + uuid.uuid4().hex[:8])
