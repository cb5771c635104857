"""The one way in which a kernel is compiled. A node's agent never imports this."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile at the first call, and keep the result on disk. Call it once before a radio streams.

    The cache notices changes to the kernel's own file only, so a kernel calls no kernel of another.
    """
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))  # type: ignore[call-overload]
    except RuntimeError:  # no folder for the cache can be written
        return cast(Function, numba.njit(**options)(function))  # type: ignore[call-overload]
