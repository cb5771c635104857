"""Finding the SoapySDR library, and saying what to install if it or a module is missing."""

import ctypes
import ctypes.util
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from testbed.errors import RadioError

_NAME = "libSoapySDR.so.0.8"
_ABI = "0.8"


class Library(NamedTuple):
    """A SoapySDR library that loads, and has the declarations that the driver expects."""

    name: str  # what `ctypes.CDLL` takes
    version: str


def how_to_install(module: str) -> str:
    """Words that say how to install SoapySDR with the module that `driver=` names."""
    package = {"lime": "lms7"}.get(module.lower(), module.lower())
    return (
        f"install SoapySDR 0.8 and its module {module} (Debian, Ubuntu: `sudo apt install "
        f"--no-install-recommends libsoapysdr0.8 soapysdr0.8-module-{package}`)"
    )


def find_library(module: str) -> Library:
    """Give SoapySDR 0.8, or raise RadioError saying what to install for a radio of `module`.

    No module is loaded, so no radio is touched.
    """
    problem = "SoapySDR is not installed"
    for name in _names():
        try:
            library = ctypes.CDLL(name)
            functions = library.SoapySDR_getABIVersion, library.SoapySDR_getLibVersion
        except (OSError, AttributeError):
            continue
        for function in functions:
            function.restype = ctypes.c_char_p
        abi, version = (function().decode(errors="replace") for function in functions)
        if abi.startswith(_ABI):
            return Library(name, version)
        problem = f"SoapySDR {version} has the ABI {abi}, and the driver needs {_ABI}"
    raise RadioError(f"{problem}: {how_to_install(module)}")


def require_remote_module() -> None:
    """Raise RadioError unless SoapySDR and its module `remote` are installed."""
    list_modules = ctypes.CDLL(find_library("remote").name).SoapySDR_listModules
    list_modules.restype, count = ctypes.POINTER(ctypes.c_char_p), ctypes.c_size_t()
    paths = list_modules(ctypes.byref(count))
    if not any(b"remoteSupport" in paths[i] for i in range(count.value)):
        raise RadioError(f"SoapySDR lacks a module: {how_to_install('remote')}")


def _names() -> Iterator[str]:
    """Yield the names to try. `find_library` is last, since it is slow and may name another ABI."""
    yield _NAME
    yield str(Path(sys.prefix, "lib", _NAME))  # where conda installs the library
    if found := ctypes.util.find_library("SoapySDR"):
        yield found
