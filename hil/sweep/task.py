"""One run of a sweep, as any worker does it."""

import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from testbed.errors import TestbedError
from testbed.experiment import loads

# The summary's figures that do not depend on how fast the machine is.
FIGURES = (
    "steps",
    "air_time",
    "erased_steps",
    "erased_fraction",
    "mse",
    "expected_mse",
    "ideal_mse",
    "mse_over_expected",
    "mse_over_ideal",
    "coherence",
    "total_power",
    "infeasible_frames",
    "slips",
)


class Task(msgspec.Struct, frozen=True):
    point: int
    seed: int
    experiment: str  # YAML
    search_path: list[str]


class Outcome(msgspec.Struct, frozen=True):
    point: int
    seed: int
    figures: dict[str, int | float | None] = {}
    error: str = ""


def run_task(
    task: Task, scratch: str | None = None, interrupted: Callable[[], bool] = lambda: False
) -> Outcome:
    """Never raises: what goes wrong is the outcome."""
    from hil.experiment import run_experiment

    sys.path += [path for path in task.search_path if path not in sys.path]
    try:
        with TemporaryDirectory(prefix="testbed-run-", dir=scratch) as folder:
            experiment = loads(task.experiment, overrides=[f"seed={task.seed}"])
            summary = run_experiment(
                experiment, Path(folder), plot=False, feed=False, interrupted=interrupted
            ).summary
    except TestbedError as error:
        text = str(error).partition("\nWhat the run logged is in")[0]  # that folder is gone
        return Outcome(task.point, task.seed, error=text)
    except (Exception, SystemExit) as error:  # a user's policy may raise anything
        return Outcome(task.point, task.seed, error=f"{type(error).__name__}: {error}")
    if not summary["complete"]:
        return Outcome(task.point, task.seed, error="the run ended early")
    figures = {name: summary[name] for name in FIGURES}
    figures |= {f"mean_power_{node}": power for node, power in summary["mean_power"].items()}
    return Outcome(task.point, task.seed, figures)
