"""docs/api.md is the promise: every name, argument and flag on it exists, and none is missing.

The page of the last release is kept as a list in tests/stored, so that an edit of the page cannot
hide a break.
"""

import ast
import importlib
import inspect
import json
import pkgutil
import re
from itertools import takewhile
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
RELEASED = json.loads((ROOT / "tests/stored/api-466c136.json").read_text())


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
        if p.kind is p.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if p.name != "self":
            words.append(p.name if p.default is p.empty else f"{p.name}=")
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


def commands():
    return typer.main.get_command(app).commands


def usage_and_flags(command):
    usage = [p.metavar for p in command.params if p.opts[0][0] != "-"]
    return usage, {flag for p in command.params for flag in p.opts if flag[0] == "-"}


def test_the_commands_have_their_arguments_and_flags():
    rows = re.findall(r"^\| `(\w+)(.*?)` \|(.*)\|$", COMMANDS, re.M)
    listed = {name: (usage.split(), set(flags.split("`")[1::2])) for name, usage, flags in rows}
    assert {name: usage_and_flags(command) for name, command in commands().items()} == listed


def breaks(released, function):
    """What goes wrong for a program that calls `function` with the arguments `released`."""
    words = [word for word in released.split(", ") if word]
    in_order = [word.rstrip("=") for word in takewhile(lambda word: word != "*", words)]
    names = [word.rstrip("=") for word in words if word != "*"]
    required = [word for word in words if word != "*" and not word.endswith("=")]
    today = {x: p for x, p in inspect.signature(function).parameters.items() if x != "self"}
    by_name = [x for x, p in today.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    by_place = [x for x, p in today.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    needed = [x for x in by_name if today[x].default is today[x].empty]
    found = [f"{name} is gone" for name in names if name not in by_name]
    found += [f"{name} is now required" for name in needed if name not in required]
    if by_place[: len(in_order)] != in_order:
        found.append("the order has changed")
    return found


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=0, *, c=0: None, []),
        (lambda a=0, b=0, new=0, c=0, *, newer=0: None, []),
        (lambda a, b=0: None, ["c is gone"]),
        (lambda a, b, *, c=0: None, ["b is now required"]),
        (lambda a, b=0, *, c=0, new: None, ["new is now required"]),
        (lambda a, new=0, b=0, *, c=0: None, ["the order has changed"]),
        (lambda a, *, b=0, c=0: None, ["the order has changed"]),
    ],
)
def test_only_new_optional_arguments_are_no_break(function, expected):
    assert breaks("a, b=, *, c=", function) == expected


@pytest.mark.parametrize("module", RELEASED["names"])
def test_every_released_name_takes_its_released_arguments(module):
    for entry in RELEASED["names"][module]:
        name, bracket, arguments = entry.partition("(")
        found = find(module, name)
        if bracket:
            assert breaks(arguments[:-1], found) == [], entry


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_every_released_command_takes_its_released_arguments_and_flags(name):
    released, command = RELEASED["commands"][name], commands()[name]
    usage, flags = usage_and_flags(command)
    assert set(released["flags"]) <= flags
    assert len(usage) >= len(released["arguments"])
    for old, new in zip(released["arguments"], usage, strict=False):
        assert new in (old, f"[{old}]")
    needed = {p.metavar if p.opts[0][0] != "-" else p.opts[0] for p in command.params if p.required}
    assert needed <= set(released["required"])
