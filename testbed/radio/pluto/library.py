"""Loading libiio, and keeping its own error lines off the terminal."""

import contextlib
import ctypes
import ctypes.util
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from testbed.errors import RadioError

INSTALL = "install libiio 0.24 to 0.26 (Debian, Ubuntu: `sudo apt install libiio0`)"
BINDINGS = "run `pip install pylibiio==0.25 pyadi-iio==0.0.21`"
VERSION_0 = "libiio.so.0"
_importing = threading.Lock()


def load_iio() -> Any:
    """Import libiio's Python module `iio`.

    Raises RadioError, saying what to install, if it is missing or of the wrong version.
    """
    try:
        with _finding_version_0():
            import iio
    except ImportError:
        raise RadioError(f"libiio's Python bindings are missing: {BINDINGS}") from None
    except (OSError, AttributeError, TypeError) as error:  # On Windows, no library gives TypeError.
        if _has_version_0():
            raise RadioError(
                f"libiio's Python bindings do not match libiio 0.x ({error}): {BINDINGS}"
            ) from None
        if ctypes.util.find_library("iio") is None:
            raise RadioError(
                f"libiio is not installed: {INSTALL}. The loopback and model backends need none"
            ) from None
        raise RadioError(
            f"libiio does not match its Python bindings ({error}): {INSTALL} and {BINDINGS}"
        ) from None
    if iio.version[0] >= 1:
        raise RadioError(
            f"libiio {iio.version[0]}.{iio.version[1]} is too new, as pyadi-iio streams wrongly "
            f"on it: {INSTALL} and {BINDINGS}"
        )
    return iio


def _has_version_0() -> bool:
    try:
        ctypes.CDLL(VERSION_0)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _finding_version_0() -> Iterator[None]:
    """A context in which importing `iio` loads libiio 0.x.

    Without it, ctypes would find 1.x where both are installed.
    """
    with _importing:
        find = ctypes.util.find_library
        if "iio" not in sys.modules and _has_version_0():
            ctypes.util.find_library = lambda name: VERSION_0 if name == "iio" else find(name)
        try:
            yield
        finally:
            ctypes.util.find_library = find


def load_adi() -> Any:
    """Import pyadi-iio's module `adi`.

    Raises RadioError, saying what to install, if it is missing.
    """
    load_iio()
    try:
        import adi
    except ImportError:
        raise RadioError(f"pyadi-iio is missing: {BINDINGS}") from None
    return adi


@functools.cache
def _c_stderr() -> tuple[ctypes.c_void_p, int | None]:
    """Give the C library's `stderr` variable, and a C stream to /dev/null that can be put in it.

    Without glibc, which alone allows that, both are dummies.
    """
    if os.name == "posix" and hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        libc.fopen.restype = ctypes.c_void_p
        if nowhere := libc.fopen(os.devnull.encode(), b"we"):
            return ctypes.c_void_p.in_dll(libc, "stderr"), nowhere
    return ctypes.c_void_p(), None


class _MutedStderr:
    """A context that discards what C code, such as libiio, prints to `stderr`. It acts for as long
    as any thread is inside it.

    File descriptor 2 is left alone, so Python's own output and child processes lose nothing.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._inside = 0
        self._saved: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside == 1:
                stderr, nowhere = _c_stderr()
                self._saved, stderr.value = stderr.value, nowhere

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._inside == 1:
                _c_stderr()[0].value = self._saved
            self._inside -= 1


muted_stderr = _MutedStderr()
