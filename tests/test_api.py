"""docs/api.md is the promise: every name, argument and flag on it exists, and none is missing."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import typer.main

import hil
from fc.allocation import Network
from hil.cli import app

ROOT = Path(__file__).parents[1]
PAGE, COMMANDS = (ROOT / "docs/api.md").read_text("utf-8").split("## Commands")
LISTED = {
    module: [x for cell in re.findall(r"^\| (`.*?) \|", text, re.M) for x in cell.split("`")[1::2]]
    for module, text in re.findall(r"^## `(\S+)`\n(.*?)(?=^## |\Z)", PAGE, re.M | re.S)
}


def find(module, name):
    samples = {
        "Run": lambda: hil.open_run(ROOT / "tests/stored/format-1-air"),
        "Sweep": lambda: hil.Sweep(ROOT, [], [], [], []),
        "Network": lambda: Network(1, 1, 1),
    }
    owner, _, attribute = name.partition(".")
    if attribute and owner in samples:  # some attributes exist only on an object
        return getattr(samples[owner](), attribute)
    return pkgutil.resolve_name(f"{module}.{name}")


def as_listed(function):
    words = []
    for p in inspect.signature(function).parameters.values():
        words += ["*"] * (p.kind is p.KEYWORD_ONLY and "*" not in words)
        words += [p.name + "=" * (p.default is not p.empty)] * (p.name != "self")
    return ", ".join(words)


@pytest.mark.parametrize("module", LISTED)
def test_every_listed_name_has_its_arguments(module):
    assert LISTED[module]
    for entry in LISTED[module]:
        name, bracket, arguments = entry.partition("(")
        found = find(module, name)
        if bracket:
            assert as_listed(found) == arguments[:-1], entry
        elif module.startswith("fc.allocation."):
            assert as_listed(found) == as_listed(find("fc.allocation", name)), entry


def test_every_exported_name_is_listed():
    exporting = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for package in ("hil", "fc", "sensor_node", "firmware_cfg", "testbed")
        for path in (ROOT / package).rglob("*.py")
        if re.search(r"^__all__", path.read_text("utf-8"), re.M)
    ]
    assert "hil" in exporting
    for module in exporting:
        listed = {entry.partition("(")[0] for entry in LISTED[module]}
        assert set(importlib.import_module(module).__all__) <= listed, module


def test_the_examples_use_only_listed_names():
    for path in (ROOT / "examples").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (ROOT / node.module.split(".")[0]).is_dir():
                listed = {entry.partition("(")[0] for entry in LISTED[node.module]}
                assert {alias.name for alias in node.names} <= listed, path


def test_the_commands_have_their_arguments_and_flags():
    rows = re.findall(r"^\| `(\w+)(.*?)` \|(.*)\|$", COMMANDS, re.M)
    listed = {name: (usage.split(), set(flags.split("`")[1::2])) for name, usage, flags in rows}
    found = {
        name: (
            [p.metavar for p in command.params if p.opts[0][0] != "-"],
            {flag for p in command.params for flag in p.opts if flag[0] == "-"},
        )
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert found == listed
