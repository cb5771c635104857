"""The harness: command line, launcher, simulated air, readers, checks and plots."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.api import open_run, run

__all__ = ["open_run", "run"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    from hil import api  # only now, so that the command line starts quickly

    return getattr(api, name)
