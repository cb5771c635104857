"""Imports the user's modules for one run, and keeps them apart from those of every other run."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from testbed.usercode.places import OUR_PACKAGES, is_library_name, is_users_file


class _FromSource(SourceFileLoader):
    """A loader that always compiles a module's source. Python's cached bytecode would miss an edit
    that keeps the file's size and comes within a second."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class Modules:
    """The user's modules of one run. They are in `sys.modules` only inside a `with` block on this
    object, so that each run imports them afresh.

    A module is looked for in `folder`, then on Python's path, and then in the working directory.
    One that the caller has imported from the same file is used as it is.
    """

    def __init__(self, folder: str | None) -> None:
        self._folder = folder
        self._working = str(Path.cwd())
        self._own: dict[str, ModuleType] = {}
        self._named: set[str] = set()  # top-level packages that the experiment names
        # The import system's caches are cleared, because the user's file may have just been
        # created.
        PathFinder.invalidate_caches()
        self._clashing = [name for name in list(sys.modules) if self._clashes(name)]
        self._hidden: dict[str, ModuleType] = {}
        self._known: set[str] = set()
        self._count = -1

    def __enter__(self) -> None:
        names = (*self._clashing, *self._own)
        self._hidden = {name: sys.modules.pop(name) for name in names if name in sys.modules}
        sys.modules.update(self._own)
        if len(sys.modules) != self._count:
            self._known, self._count = set(sys.modules), len(sys.modules)
        sys.meta_path.insert(0, self)
        sys.path.append(self._working)

    def __exit__(self, *_: object) -> None:
        # The user's code may have removed our entries from `sys.meta_path` or `sys.path` already.
        with suppress(ValueError):
            sys.meta_path.remove(self)
            del sys.path[-1 - sys.path[::-1].index(self._working)]
        if len(sys.modules) != self._count:
            self._adopt(set(sys.modules) - self._known)
        for name in self._own:
            sys.modules.pop(name, None)
        sys.modules.update(self._hidden)

    def keep(self) -> None:
        """Leave the user's modules imported for good, and put their folders on `sys.path`."""
        sys.modules.update(self._own)
        sys.path += [
            path for path in (self._folder, self._working) if path and path not in sys.path
        ]

    def load(self, name: str) -> ModuleType:
        """Import the user's module `name`. Call this inside a `with` block on this object."""
        top, dot, rest = name.partition(".")
        spec = self._beside(top)
        if spec and spec.origin and top not in OUR_PACKAGES and is_library_name(top):
            # A user's module with a library's name, such as signal.py, is imported under another
            # name, because libraries still need the real one.
            top = f"_beside_{top}"
            if top not in sys.modules:
                spec = importlib.util.spec_from_file_location(top, spec.origin)
                assert spec and spec.origin
                spec.loader = _FromSource(top, spec.origin)
                sys.modules[top] = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(sys.modules[top])
        self._named.add(top)
        return importlib.import_module(top + dot + rest)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a module of the user's for Python's import system, or give None for any other."""
        if is_library_name(name.partition(".")[0]):
            return None
        spec = (None if path else self._beside(name)) or PathFinder.find_spec(name, path)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader:
            spec.loader = _FromSource(name, spec.origin)
        return spec if spec and (spec.origin or self._beside(name)) else None

    def _beside(self, name: str) -> ModuleSpec | None:
        """Find a top-level module in the experiment's folder."""
        spec = PathFinder.find_spec(name, [self._folder]) if self._folder else None
        if spec and not spec.origin:  # A plain folder is a package only if it holds code.
            folder = Path(str(self._folder), name)
            spec.submodule_search_locations = [str(folder)]
            return spec if any(folder.glob("*.py")) or any(folder.glob("*/*.py")) else None
        return spec

    def _clashes(self, name: str) -> bool:
        """Whether the module `name` is already imported from one file, while a different file of
        that name lies beside the experiment."""
        top = name.partition(".")[0]
        if top == "__main__" or top in sys.stdlib_module_names:
            return False
        spec = self._beside(top)
        if spec is None or is_library_name(top):
            return False
        here = spec.origin or Path(str(self._folder), top)
        return os.path.realpath(here) != os.path.realpath(file_of(sys.modules.get(top)) or os.sep)

    def _adopt(self, names: set[str]) -> None:
        """Record the user's modules among the newly imported `names` as belonging to this run.

        Packages with compiled code are left out, as they cannot be imported twice.
        """
        files = {name: file_of(sys.modules[name]) for name in names}
        compiled = compiled_packages(files)
        for name, file in files.items():
            top = name.partition(".")[0]
            if top in compiled or top in sys.stdlib_module_names or top in OUR_PACKAGES:
                continue
            is_callers = top not in names and top not in self._own
            if file and not is_callers and (top in self._named or is_users_file(file)):
                self._own[name] = sys.modules[name]
        self._count = -1


def compiled_packages(files: dict[str, str]) -> set[str]:
    """Give the top-level packages that hold compiled code, from each module's name and file."""
    return {name.partition(".")[0] for name, f in files.items() if f.endswith((".so", ".pyd"))}


def file_of(module: object) -> str:
    """Give a module's file, the folder of a package that has no __init__.py, or else ""."""
    names = getattr(module, "__dict__", {})
    # Any error is ignored, because some libraries put objects that are not modules in sys.modules.
    with suppress(Exception):
        return str(names.get("__file__") or next(iter(names.get("__path__", ())), ""))
    return ""
