"""The calls for Python programs: `hil.run` and `hil.open_run`."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from testbed.experiment import Experiment, load, override

if TYPE_CHECKING:
    from hil.runs.reader import Run


def load_experiment(file: Path | str | None, overrides: Sequence[str] = ()) -> Experiment:
    """Read a user's file, and let its policy and sensors be found beside it or where we are."""
    experiment = load(file, overrides)
    for folder in ([Path(file).absolute().parent] if file else []) + [Path.cwd()]:
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    return experiment


def run(
    experiment: Experiment | Path | str | None = None,
    overrides: Mapping[str, Any] | Sequence[str] = (),
    *,
    backend: str | None = None,
    out: Path | str | None = None,
    capture: bool = False,
) -> "Run":
    """Run an experiment, its file, or the built-in one, as `testbed run` does, and open the result.

    `overrides` are {"policy.total_power": 30} or ["policy.total_power=30"]. Ctrl-C ends the run
    early with its results. A missed `expect` limit raises nothing: see `hil.runs.summary.missed`.
    """
    from hil.experiment import run_experiment
    from hil.interruption import interruption

    if isinstance(overrides, Mapping):
        overrides = [f"{key}={_text(value)}" for key, value in overrides.items()]
    changes = [*overrides, *([f"backend={backend}"] if backend else [])]
    if isinstance(experiment, Experiment):
        experiment = override(experiment, changes)
    else:
        experiment = load_experiment(experiment, changes)
    with interruption() as interrupted:
        folder = None if out is None else Path(out)
        return run_experiment(experiment, folder, capture=capture, interrupted=interrupted)


def open_run(folder: Path | str) -> "Run":
    """A run directory as arrays, with its `summary`, `experiment` and `events()`."""
    from hil.runs.reader import Run

    return Run(folder)


def _text(value: Any) -> str:
    """As YAML. Text is taken as `--set` would take it, so it may carry a unit."""
    return value if isinstance(value, str) else quoted(value)


def quoted(value: Any) -> str:
    """A value as YAML that nothing in it can break out of."""
    return msgspec.json.encode(value, enc_hook=lambda x: str(x).strip("()")).decode()
