"""Finds the source files of a user's module, without importing it."""

import ast
import sys
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from testbed.usercode.places import is_library_name


def source_files(module: str, beside: str | None) -> tuple[Path, list[Path]]:
    """Give the folder in which a module is found, and the source files that it consists of.

    The files include those of the modules that it imports from the same folder. `beside` is where
    to look first. A module that is not found has no files.
    """
    folders = [Path(folder) for folder in (beside, *sys.path, ".") if folder is not None]
    root = next((folder for folder in folders if _sources(folder, module)), Path())
    files = _sources(root, module)
    for file in files:  # The loop adds to this list, and so follows imports of imports.
        with suppress(OSError):
            for name in _imports(file.read_bytes()) if file.is_file() else []:
                files += [path for path in _sources(root, name) if path not in files]
    return root, files


def _sources(folder: Path, module: str) -> list[Path]:
    """Give the file of a module in this folder, or all files of the module's package."""
    top = folder / module.partition(".")[0]
    with suppress(OSError):
        file = top.with_suffix(".py")
        return [file] if file.is_file() else sorted(top.rglob("*.py"))
    return []


@lru_cache(4096)
def _imports(source: bytes) -> list[str]:
    """Give the names of the modules that the Python text `source` imports, except libraries."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError, RecursionError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    return [name for name in names if not is_library_name(name.partition(".")[0])]
