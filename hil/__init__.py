"""The harness: command line, launcher, simulated air, readers, checks and plots.

docs/api.md lists the public names.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.api import open_run, replay, run
    from hil.runs.reading.run import Run
    from hil.runs.summary import missed
    from hil.runs.watch.subscription import subscribe
    from hil.runs.writing.sums import Sum
    from hil.studies.sums.bench import Bench, open_bench
    from hil.studies.sweep.api import run_sweep
    from hil.studies.sweep.table import Sweep
    from testbed.errors import (
        InputError,
        RadioBusyError,
        RadioError,
        RunError,
        TestbedError,
        TestbedWarning,
        UserCodeError,
    )
    from testbed.experiment import Experiment, load

__all__ = [
    "Bench",
    "Experiment",
    "InputError",
    "RadioBusyError",
    "RadioError",
    "Run",
    "RunError",
    "Sum",
    "Sweep",
    "TestbedError",
    "TestbedWarning",
    "UserCodeError",
    "load",
    "missed",
    "open_bench",
    "open_run",
    "replay",
    "run",
    "run_sweep",
    "subscribe",
]

_MODULES = {
    "hil.api": ("open_run", "replay", "run"),
    "hil.runs.reading.run": ("Run",),
    "hil.runs.summary": ("missed",),
    "hil.runs.writing.sums": ("Sum",),
    "hil.studies.sums.bench": ("Bench", "open_bench"),
    "hil.studies.sweep.api": ("run_sweep",),
    "hil.studies.sweep.table": ("Sweep",),
    "hil.runs.watch.subscription": ("subscribe",),
    "testbed.experiment": ("Experiment", "load"),
}


def __getattr__(name: str) -> Any:
    """Import a public name of `hil` when it is first used, so that the command line starts
    quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    home = next((module for module, names in _MODULES.items() if name in names), "testbed.errors")
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
