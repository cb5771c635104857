"""Tells the user's files from those of Python, of installed libraries and of the testbed."""

import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from functools import cache, partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, FrameType

OUR_PACKAGES = ("hil", "fc", "sensor_node", "firmware_cfg", "testbed")
_OURS = tuple(str(Path(__file__).parents[2] / name) + os.sep for name in OUR_PACKAGES)


@cache
def _library_folders() -> list[str]:
    return [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]


def is_library_name(name: str) -> bool:
    """Whether a top-level module of this name comes with Python or is installed."""
    if name in sys.stdlib_module_names or name in OUR_PACKAGES:
        return True
    spec = PathFinder.find_spec(name, _library_folders())
    return spec is not None and spec.has_location


def is_users_file(file: str) -> bool:
    """Whether a file belongs neither to Python, nor to a library, nor to the testbed."""
    libraries = tuple(folder + os.sep for folder in _library_folders())
    return not file.startswith((*libraries, *_OURS, "<frozen", "<string>"))


def place_in(frames: Iterable[tuple[FrameType, int]], module: str = "") -> str:
    """Give the file and line of the innermost frame in the user's code, or "" if there is none.

    `frames` start with the innermost. The user's `module` counts as their code even if installed.
    """
    package = module.partition(".")[0]
    for frame, line in frames:
        file, owner = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
        if is_users_file(file) or (owner.partition(".")[0] == package not in OUR_PACKAGES):
            return f"{_file_name(frame.f_code, frame.f_globals)}, line {line}"
        # The search of the stack stops at Guard.run, because the frames outside it belong to the
        # calling program, and not to the user's code that it runs.
        if frame.f_code.co_qualname == "Guard.run":
            break
    return ""


def describe(error: BaseException, module: str = "", otherwise: str = "") -> str:
    """Describe an exception as `file, line N: Exception: text`, with the innermost line that is in
    the user's own code.
    """
    frames = reversed(list(traceback.walk_tb(error.__traceback__)))
    place, text = place_in(frames, module) or otherwise, str(error)
    if isinstance(error, SyntaxError) and error.filename and is_users_file(error.filename):
        place, text = f"{error.filename}, line {error.lineno}", error.msg
    return ": ".join(filter(None, [place, type(error).__name__, " ".join(text.split())]))


def definition(code: object) -> str:
    """Give the file and line at which a function, or a class's constructor, is defined."""
    code = getattr(code, "__wrapped__", code)
    code = code.func if isinstance(code, partial) else code
    code = getattr(code, "__init__") if isinstance(code, type) else code  # noqa: B009
    for candidate in (code, type(code).__call__):
        if body := getattr(candidate, "__code__", None):
            file = _file_name(body, getattr(candidate, "__globals__", {}))
            return f"{file}, line {body.co_firstlineno}"
    return ""


def _file_name(code: CodeType, module_globals: dict[str, object]) -> str:
    """Give the name of the file that `code` came from.

    For code that cloudpickle has carried, the name is taken from the module's globals, which alone
    keep it.
    """
    if code.co_filename == "<dynamic-code>":
        return str(module_globals.get("__file__", code.co_filename))
    return code.co_filename
