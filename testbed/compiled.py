"""Compiles kernels with numba, and caches them. A node's agent never imports this module."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, dispatcher, event

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one row of a structured array, whose fields a kernel uses as attributes
Table = np.ndarray  # a structured array, whose dtype comes from `record`

# The cache of compiled code keeps this many files for each kernel. One version of a kernel takes
# two files for each set of argument types.
_KEPT_FILES = 24
# Of numba's fast-math optimisations, only the fused multiply-add is allowed.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_cached_kernels: list[Any] = []  # the kernels that this process has defined, if they have a cache


def record(**fields: Any) -> np.dtype:
    """Make the structured dtype of a Table from its fields' types.

    A field may itself be such a dtype.
    """
    return np.dtype(list(fields.items()), align=True)


def kernel(function: Function) -> Function:
    """Decorate a function so that numba compiles it at its first call, and caches the result.

    Compiling is slow, so make that first call before a radio streams.
    """
    compiled: Any = numba.njit(**_OPTIONS | {"no_cfunc_wrapper": True})(function)
    with suppress(RuntimeError):  # Numba raises this if no folder for the cache can be written.
        compiled._cache = _Cache(function)
        _cached_kernels.append(compiled)
    return compiled


def start_numba() -> None:
    """Initialise numba now, which would otherwise add half a second to the first kernel's call."""
    kernel(lambda: None)()


def load_cached_kernels() -> None:
    """Load the machine code that the cache holds for the kernels imported so far, so that this
    process's forks need not each load it. Nothing is compiled."""
    for compiled in _cached_kernels:
        for signature in compiled._cache.signatures():
            compiled.compile(signature)


def on_compiling(tell: Callable[[bool], None]) -> AbstractContextManager[Any]:
    """A context that calls `tell` if a kernel must be compiled in it, so that the user can be told
    of the wait.

    `tell` is given whether the result will be kept, which it is not if no cache can be written.
    """
    tell_once = cache(tell)

    class Listener(event.RecordingListener):
        def on_start(self, compiling: event.Event) -> None:
            # Only our kernels are reported, which are recognised by their options. Numba also
            # compiles helpers of its own, and never caches them.
            if _OPTIONS.items() <= compiling.data["dispatcher"].targetoptions.items():
                tell_once(compiling.data["dispatcher"].stats.cache_path is not None)

    return event.install_listener("numba:compile", Listener())


class _Cache(caching.FunctionCache):
    """Numba's cache, with each entry keyed by a hash of everything that the kernel depends on.

    Numba builds the constants and the other kernels that a kernel uses into its machine code, but
    by itself notices changes to the kernel's own file only.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba names its cache files "module.kernel-line.python". The line number is dropped from
        # that name, because any edit may move the kernel.
        self._stem, _, rest = self._impl.filename_base.partition("-")
        self._python = rest.split(".")[-1]

    def signatures(self) -> list[Any]:
        """Give the argument types for which the cache holds the kernel as it is today."""
        found = []
        for index in Path(self.cache_path).glob(f"{self._stem}-*.nbi"):
            entries = caching.IndexDataCacheFile(self.cache_path, index.stem, None)._load_index()
            for (sig, *_), code_file in entries.items():
                if self._file_name(sig) == index.stem and index.with_name(code_file).exists():
                    found.append(sig)
        return found

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load the compiled kernel from the cache files that are named by a hash of its contents.

        Numba calls this method before it compiles or saves the kernel.
        """
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._file_name(sig), None)
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the compiled kernel, and remove its oldest files so that past versions do not pile
        up.
        """
        with suppress(OSError):  # The disk may be full, or another process may remove the files.
            super().save_overload(sig, data)
            files = Path(self.cache_path).glob(f"{self._stem}-*.nb[ic]")
            for file in sorted(files, key=lambda x: x.stat().st_mtime)[:-_KEPT_FILES]:
                file.unlink()

    def _file_name(self, sig: Any) -> str:
        parts = [self._python, numba.__version__, _OPTIONS, numba.njit(self._py_func), sig]
        return f"{self._stem}-{sha256(repr(_contents(parts, set())).encode()).hexdigest()}"


def _contents(value: Any, seen: set[Any], scope: Any = None, names: tuple[str, ...] = ()) -> Any:
    """Describe everything in `value` that affects a kernel's machine code, for the cache's key. The
    result's repr is the same in every process.

    `scope` holds the globals of the kernel that is being described, and `names` are the globals and
    attributes that its code mentions. `seen` holds the kernels and modules that have been described
    already, since they may refer to each other.
    """
    if isinstance(value, dispatcher.Dispatcher) and value not in seen:
        seen.add(value)
        f, closed = value.py_func, [cell.cell_contents for cell in value.py_func.__closure__ or ()]
        scope, value = f.__globals__, [f.__code__, f.__defaults__, closed]
    elif isinstance(value, CodeType):
        names = value.co_names
        value = [value.co_code, value.co_consts, value.co_varnames, names, *map(scope.get, names)]
    elif isinstance(value, ModuleType) and (value, names) not in seen:
        seen.add((value, names))
        value = [value.__name__, *map(vars(value).get, names)]
    # The type of a tuple argument is described by its class and its members' types, because the
    # tuple may have named fields.
    elif isinstance(value, numba.types.BaseTuple):
        value = [getattr(value, "instance_class", None), *cast(Any, value)]
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), [_contents(x, seen, scope, names) for x in value]
    # An array is described by its bytes, because its repr would leave out elements and digits.
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    # A function or class is described by its name, fields and members, because its repr may hold a
    # memory address.
    about = ("__module__", "__name__", "_fields", "_field_defaults", "__members__")
    return [getattr(value, x, None) for x in about] if hasattr(value, "__name__") else value
