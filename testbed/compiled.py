"""The one way in which a kernel is compiled. A node's agent never imports this."""

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one element of a table. A kernel reads and sets its fields as attributes
Table = np.ndarray  # a structured array


def record(**fields: Any) -> np.dtype:
    """The type of a table's elements, from its fields' types. A field may be a record itself."""
    return np.dtype(list(fields.items()), align=True)


def kernel(function: Function) -> Function:
    """Compile at the first call, and keep the result on disk. Call it once before a radio streams.

    Numba's cache notices changes to the kernel's own file only, so the name that it goes by also
    holds a checksum of the other files whose kernels this module has imported.
    """
    function.__qualname__ += "".join(
        f"_{_checksum(module):08x}" for module in _kernel_modules(function.__module__)
    )
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["fastmath"] = {"contract"}  # fused multiply-add, and no other liberty
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder for the cache can be written
        return cast(Function, numba.njit(**options)(function))


def start_numba() -> None:
    """The first kernel to be called takes half a second more. Spend that now."""
    kernel(_nothing)()


def _nothing() -> None:
    pass


@contextmanager
def on_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` if a kernel in this block is not in the cache, as it then takes a while."""

    class Once(event.Listener):
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                tell()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Once()):
        yield


@cache
def _kernel_modules(module: str) -> list[str]:
    """Those that a module imports kernels from, and theirs in turn."""
    values = list(vars(sys.modules[module]).values())
    direct = {x.py_func.__module__ for x in values if isinstance(x, Dispatcher)} - {module}
    return sorted(direct.union(*map(_kernel_modules, direct)))


@cache
def _checksum(module: str) -> int:
    return zlib.crc32(Path(sys.modules[module].__file__ or "").read_bytes())
