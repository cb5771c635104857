"""Deals with what the system denies a process: standard streams, open files, memory, packages."""

import errno
import os
import sys
from contextlib import suppress

from testbed.errors import RunError

_SEE_LIMITS = "See the limits in `ulimit -a`"
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
# `_SHORTAGE_WORDS` are error texts that show a lack of system resources. Errors are matched by text
# because Python's threads and the loader of shared libraries give no errno.
_SHORTAGE_WORDS = ("can't start new thread", "failed to map segment", *map(os.strerror, _SHORTAGES))


def fill_closed_streams() -> None:
    """Open the null device in place of each closed standard stream. Otherwise the next file to be
    opened would get that descriptor, and stray output would go into the file."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        try:
            os.fstat(number)
        except OSError:
            # The null device lands on the closed stream's descriptor, because a new descriptor gets
            # the lowest free number.
            null = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(null, True)
            setattr(sys, name, os.fdopen(null, "w" if number else "r", closefd=False))


def require_open_files(groups: list[list[str]], remote: int = 0) -> None:
    """Raise RunError if the system's limit on open files is too low for the bench. ZeroMQ would
    otherwise abort, or a node could never connect.

    `groups` are the names of the nodes in each process. The fusion center needs 23 files and one
    for each node, and a process of nodes needs 12 and three for each node. Each of the `remote`
    nodes, which are on hosts, needs up to 20 more.
    """
    with suppress(ImportError):
        import resource

        limit, sizes = resource.getrlimit(resource.RLIMIT_NOFILE)[0], list(map(len, groups))
        least = max(23 + sum(sizes) + 20 * remote, 12 + 3 * max(sizes)) if sizes else 12
        if 0 <= limit < least:
            raise RunError(
                f"a process may have only {limit} files open here, and this bench needs at least "
                f"{least}. Raise the limit with `ulimit -n`"
            )


def refusal(error: Exception) -> RunError | None:
    """Turn an error that comes from the system, such as a lack of memory, files or a package, into
    a RunError with advice. Gives None for any other error."""
    if isinstance(error, MemoryError):
        return RunError(f"there is not enough memory. {_SEE_LIMITS}")
    if isinstance(error, ModuleNotFoundError) and _is_small_install():
        return RunError(
            f"this command needs {error.name}, which the small install for hosts leaves out. Run "
            "it on the controller, or make the full install in another environment"
        )
    cause = getattr(error, "strerror", None) or str(error)
    place = f"{name}: " if (name := getattr(error, "filename", None)) else ""
    if short := next((line for line in cause.splitlines() if _is_shortage(line)), None):
        return RunError(f"{place}{short}. {_SEE_LIMITS}")
    return RunError(place + cause) if isinstance(error, OSError) else None


def _is_small_install() -> bool:
    from importlib.metadata import distributions

    return any(distributions(name="af-testbed-host"))


def _is_shortage(line: str) -> bool:
    return any(words in line for words in _SHORTAGE_WORDS)
