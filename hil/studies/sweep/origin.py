"""Saves a sweep's experiment, its command and the user's modules, so that others can repeat it."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hil.runs.output import write_whole
from hil.runs.reading.run import Run
from hil.runs.writing.code import CODE, copy_code, modules_of
from hil.studies.sweep.functions import title_of
from hil.studies.sweep.grid import Grid
from testbed.errors import printable, storable
from testbed.experiment import Experiment
from testbed.recording.format import EXPERIMENT
from testbed.usercode import plugins
from testbed.usercode.objects import OBJECTS

COMMAND = "command.txt"


def save_origin(grid: Grid, folder: Path, command: str) -> None:
    """Write experiment.yaml, command.txt and code/ into a sweep's `folder`, replacing earlier
    ones.
    """
    varied = f"# The sweep varies {printable(', '.join(grid.keys))}.\n" if grid.keys else ""
    write_whole(folder / EXPERIMENT, (varied + grid.base_text).encode())
    write_whole(folder / COMMAND, storable(f"{command}\n").encode())
    experiments = [point.experiment for point in grid.points if point.experiment]
    modules = [module for experiment in experiments for module in modules_of(experiment)]
    modules += [function.name.partition(":")[0] for function in grid.own_functions]
    shutil.rmtree(folder / CODE, ignore_errors=True)
    copy_code(folder, modules, plugins.folder_of(experiments[0]))


def call_text(function: str, arguments: Mapping[str, Any]) -> str:
    """Give the Python text of a call of `function` with these keyword `arguments`.

    An array or another object is described, and not written out.
    """
    return f"{function}({', '.join(f'{name}={_shown(x)}' for name, x in arguments.items())})"


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return value.removeprefix(f"{OBJECTS}:") if value.startswith(OBJECTS) else repr(value)
    if isinstance(value, np.generic):
        return repr(value.item())
    if value is None or isinstance(value, int | float | complex | range):
        return repr(value)
    if isinstance(value, Path | Run):
        return repr(str(value.folder if isinstance(value, Run) else value))
    if isinstance(value, Experiment):
        return repr(EXPERIMENT)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_shown(key)}: {_shown(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, np.ndarray):
        return f"<an array of shape {list(value.shape)}>"
    return title_of(value) if hasattr(value, "__name__") else f"<a {type(value).__name__}>"
