"""Copies the user's modules into the `code/` of a run or a sweep. Nothing ever imports the copy."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hil.runs.output import write_whole
from testbed.experiment import Experiment
from testbed.radio.uri import OWN_DRIVER
from testbed.recording.format import EXPERIMENT
from testbed.usercode import plugins
from testbed.usercode.places import is_users_file
from testbed.usercode.sources import source_files

CODE = "code"


def modules_of(experiment: Experiment) -> list[str]:
    """Give the names of the Python modules that an experiment refers to, including radio
    drivers.
    """
    names = plugins.names_in(experiment)
    if not experiment.uses_simulator:
        radios = [experiment.fc.radio, *(node.radio for node in experiment.nodes)]
        names += [named["name"] for x in radios if x and (named := OWN_DRIVER.fullmatch(x.strip()))]
    return [name.partition(":")[0] for name in names]


def copy_code(folder: Path, modules: Iterable[str], beside: str | None) -> None:
    """Copy the Python files of the user's `modules` into `folder`/code.

    Modules are looked for first in the folder `beside`. Installed libraries are left out, and so is
    any module that only a remote host has. A failed write raises RunError.
    """
    for module in dict.fromkeys(modules):
        root, files = source_files(module, beside)
        for file in files:
            # Files in the `code/` of an earlier run are skipped, since a user's package may contain
            # run directories.
            if is_users_file(str(file.absolute())) and not _is_a_copy(file, root):
                with suppress(OSError):  # An unreadable file is skipped; the run itself reports it.
                    if file.is_file():
                        write_whole(folder / CODE / file.relative_to(root), file.read_bytes())


def _is_a_copy(file: Path, root: Path) -> bool:
    """Whether `file`, in a package under `root`, is a copy in the `code/` of an earlier run or
    sweep.
    """
    copies = (root / inner for inner in file.relative_to(root).parents if inner.name == CODE)
    return any((copy.parent / EXPERIMENT).exists() for copy in copies)
