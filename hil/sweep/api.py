"""`hil.run_sweep`: `testbed sweep` for Python programs."""

import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hil.calling import Call, OnInterrupt, Overrides
from hil.sweep.grid import make_grid, split_values, varied_over
from hil.sweep.result import Sweep
from hil.sweep.runner import run_sweep as complete
from hil.sweep.table import Row
from testbed.errors import InputError, RunError, explained
from testbed.experiment import Experiment
from testbed.experiment.options import parse_option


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
    figure: str = "mse",
    policy: Any = None,
    estimator: Any = None,
    on_interrupt: OnInterrupt = "return",
) -> Sweep:
    """Run every combination of some keys' values with several seeds, as `testbed sweep` does.

    `vary` is {"policy.total_power": [10, 30]} or ["policy.total_power=10,30"]. A value of
    `policy.kind` or `filter.kind`, here or in `overrides`, may be a class, an object or a function.
    Runs that failed or were interrupted give a warning, and RunError if none has ended well.
    The last three arguments are those of `hil.run`.
    """
    for name, count in {"seeds": seeds, "workers": 1 if workers is None else workers}.items():
        if not hasattr(count, "__index__") or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")
    with Call(on_interrupt) as call:
        given = {"backend": backend, "policy.kind": policy, "filter.kind": estimator}
        changes = call.changes(overrides)
        changes += call.changes({key: value for key, value in given.items() if value is not None})
        if isinstance(vary, Mapping):
            vary = {key: [call.text(key, x) for x in _listed(key, xs)] for key, xs in vary.items()}
        base = Path(experiment) if isinstance(experiment, str) else experiment
        grid = make_grid(base, [vary] if isinstance(vary, str) else vary, int(seeds), changes)
        for name, key in {"policy": "policy.kind", "estimator": "filter.kind"}.items():
            if given[key] is not None and (varied := varied_over(key, grid.keys)):
                raise InputError(
                    f"`{name}` would never run, because `vary` has {varied}. Leave it out, or put "
                    f"it among the values of {key}"
                )
        with call.interruptible() as interrupted:
            folder = _new_folder() if out is None else Path(out)
            sweep = complete(grid, folder, interrupted, workers, scheduler, figure, call.warn)
        if not interrupted() and not any(row["status"] == "ok" for row in sweep.rows):
            raise RunError("\n".join(sweep.problems))
        if sweep.problems:
            call.warn("\n".join(sweep.problems))
    rows, means = ([_typed(row, grid.keys) for row in table] for table in (sweep.rows, sweep.means))
    return replace(sweep, rows=rows, means=means)


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, str):
        return split_values(values)
    if isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary: {key} needs a list of values, not {values!r:.60}")
    return list(values)


def _typed(row: Row, keys: list[str]) -> Row:
    """With the varied values as numbers, where they are plain ones."""
    return row | {key: parse_option(row[key]) for key in keys}


def _new_folder() -> Path:
    with explained(InputError, "cannot make a folder in runs", "Give `out`"):
        Path("runs").mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=time.strftime("sweep-%Y%m%d-%H%M%S-"), dir="runs"))
