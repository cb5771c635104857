"""The kernels' cache, tried on small modules. Each `launch` stands for a new run."""

import importlib
import os
import subprocess
import sys

import numba
import pytest

from testbed import compiled

CONSTANTS = """
import enum
from typing import NamedTuple
import numpy as np
from testbed.compiled import kernel

NUMBER = 1
NESTED = (1.0, (2, 1))
TABLE = np.zeros(5000)
TABLE[2500] = 1
TYPE = np.dtype("i1")
ATTRIBUTE = 1
INNER = 1
DEFAULT = 1
CLOSED = 1
DEEP = 1

class Kind(enum.IntEnum):
    ONE = 1

class Pair(NamedTuple):
    first: int; second: int

@kernel
def deep():
    return DEEP

@kernel
def body():
    return 1 + 0
"""
KERNELS = """
import numpy as np
import trial.constants
from testbed.compiled import kernel
from trial.constants import CLOSED, DEFAULT, INNER, NESTED, NUMBER, TABLE, TYPE, Kind, Pair, body

def closing(value):
    return kernel(lambda: value)

number = kernel(lambda: NUMBER)

@kernel
def nested(): return NESTED[1][1]
@kernel
def array(): return TABLE[2500]
@kernel
def dtype(): return np.zeros(1, TYPE).itemsize
@kernel
def member(): return Kind.ONE.value
@kernel
def attribute(): return trial.constants.ATTRIBUTE
@kernel
def inner():
    def get(): return INNER
    return get()
@kernel
def default(): return with_default()
@kernel
def with_default(x=DEFAULT): return x
closure = closing(CLOSED)
@kernel
def other_kernel(): return body()
@kernel
def constant_of_other_kernel(): return defined_later()
@kernel
def defined_later(): return trial.constants.deep()
@kernel
def fields(): return Pair(1, 2).first
@kernel
def first_of(pair): return pair.first
def argument(): return first_of(Pair(1, 2))
"""
# Each edit turns the function's result from 1 into 2.
EDITS = {
    "number": ("NUMBER = 1", "NUMBER = 2"),
    "nested": ("(2, 1)", "(2, 2)"),
    "array": ("[2500] = 1", "[2500] = 2"),
    "dtype": ("i1", "i2"),
    "member": ("ONE = 1", "ONE = 2"),
    "attribute": ("ATTRIBUTE = 1", "ATTRIBUTE = 2"),
    "inner": ("INNER = 1", "INNER = 2"),
    "default": ("DEFAULT = 1", "DEFAULT = 2"),
    "closure": ("CLOSED = 1", "CLOSED = 2"),
    "other_kernel": ("1 + 0", "1 + 1"),
    "constant_of_other_kernel": ("DEEP = 1", "DEEP = 2"),
    "fields": ("first: int; second: int", "second: int; first: int"),
    "argument": ("first: int; second: int", "second: int; first: int"),
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "trial"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "constants.py").write_text(CONSTANTS)
    (folder / "kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python would miss a quick edit.
    return folder


def launch(name):
    """Imports the package afresh, and gives a function's result and whether it was compiled."""
    told = []
    try:
        with compiled.on_compiling(told.append):
            return getattr(importlib.import_module("trial.kernels"), name)(), bool(told)
    finally:
        for module in ("trial", "trial.constants", "trial.kernels"):
            sys.modules.pop(module, None)


def in_a_process(package, program, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    program = f"import sys; sys.path.insert(0, {str(package.parent)!r})\n{program}"
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("name", EDITS)
def test_a_change_in_another_module_reaches_a_cached_kernel(package, name):
    assert [launch(name), launch(name)] == [(1, True), (1, False)]
    (package / "constants.py").write_text(CONSTANTS.replace(*EDITS[name]))
    assert [launch(name), launch(name)] == [(2, True), (2, False)]


def test_a_change_that_a_kernel_does_not_use_compiles_nothing(package):
    assert launch("nested") == (1, True)
    (package / "constants.py").write_text(CONSTANTS.replace(*EDITS["number"]))
    (package / "kernels.py").write_text("# A comment moves every line.\n" + KERNELS)
    assert launch("nested") == (1, False)


def test_only_the_cached_kernels_that_are_up_to_date_are_loaded_ahead(package, monkeypatch):
    assert [launch("number"), launch("nested")] == [(1, True), (1, True)]
    (package / "constants.py").write_text(CONSTANTS.replace(*EDITS["number"]))
    ahead = "def ahead(): load_cached_kernels(); return number.signatures, nested.signatures"
    source = f"from testbed.compiled import load_cached_kernels\n{KERNELS}\n{ahead}"
    (package / "kernels.py").write_text(source)
    monkeypatch.setattr(compiled, "_cached_kernels", [])
    assert launch("ahead") == (([], [()]), False)


def test_old_entries_are_removed(package, monkeypatch):
    monkeypatch.setattr(compiled, "_KEPT_FILES", 4)
    for value in range(5):
        (package / "constants.py").write_text(CONSTANTS.replace("NUMBER = 1", f"NUMBER = {value}"))
        (package / "kernels.py").write_text("\n" * value + KERNELS)
        assert launch("number") == (value, True)
    assert len(list(package.rglob("*.nb?"))) == 4
    assert launch("number") == (4, False)


def test_another_process_finds_every_entry(package):
    for name in EDITS:
        launch(name)
    program = f"""
from testbed.compiled import on_compiling
from trial import kernels
with on_compiling(print):
    print(sum(getattr(kernels, name)() for name in {list(EDITS)}))
"""
    assert float(in_a_process(package, program)) == len(EDITS)


def test_with_no_writable_cache_the_message_gives_a_cure_that_works(package):
    blocked = package / "__pycache__"
    blocked.touch()  # Not even root can make a folder where there is a file.
    nowhere = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    cured = nowhere | {"NUMBA_CACHE_DIR": str(package / "cache")}
    program = """
from hil.cli.display import Display
from hil.process.progress import Compiling
from testbed.compiled import on_compiling
from testbed.experiment import load
from trial import kernels
with on_compiling(lambda kept: Display(load(None))("", Compiling(kept))):
    assert kernels.dtype() == 1  # Numba compiles its own `zeros` on the way.
"""
    before, first, second = (in_a_process(package, program, **x) for x in (nowhere, cured, cured))
    assert "every run must until NUMBA_CACHE_DIR" in before and "only a first run" in first
    assert [text.count("\n") for text in (before, first, second)] == [1, 1, 0]
