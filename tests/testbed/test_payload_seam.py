"""A payload enters as a class. No module but the experiment's rules tests which one is in use."""

import ast
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from testbed.experiment import load
from testbed.experiment.schema import Air
from testbed.payload import PAYLOADS, Innovations, Readings, Vectors, payload_of

ROOT = Path(__file__).parents[2]
TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for package in ("hil", "fc", "sensor_node", "firmware_cfg", "testbed")
    for path in (ROOT / package).rglob("*.py")
}
CLASSES = {kind.__name__ for kind in PAYLOADS.values()}


def asks_for_the_payload(node):
    """Whether the node reads `air.send`, or tests an object for a payload's class."""
    match node:
        case ast.Attribute(attr="send", value=ast.Name("air") | ast.Attribute(attr="air" | "_air")):
            return True
        case ast.Call(func=ast.Name("isinstance" | "issubclass"), args=[_, kinds]):
            return any(getattr(part, "id", "") in CLASSES for part in ast.walk(kinds))
    return False


def files_with(test):
    return {path for path, tree in TREES.items() if any(map(test, ast.walk(tree)))}


@pytest.mark.parametrize(
    "source",
    ["experiment.air.send == 'vectors'", "table[air.send]", "isinstance(x, Vectors | int)"],
)
def test_each_way_of_asking_is_found(source):
    assert any(map(asks_for_the_payload, ast.walk(ast.parse(source))))


def test_only_the_choice_and_the_rules_ask_which_payload_it_is():
    assert files_with(asks_for_the_payload) == {"testbed/payload.py", "testbed/experiment/rules.py"}


def test_a_package_names_the_payloads_in_one_module_at_most():
    def imports_one(node):
        is_ours = isinstance(node, ast.ImportFrom) and node.module == "testbed.payload"
        return is_ours and any(name.name in CLASSES for name in node.names)

    packages = [path.partition("/")[0] for path in files_with(imports_one)]
    assert packages and len(packages) == len(set(packages))


def test_each_value_of_the_key_has_a_class():
    assert set(get_args(get_type_hints(Air)["send"])) == set(PAYLOADS)


def test_a_payload_gets_the_part_of_its_nearest_base():
    innovations = payload_of(load(None, ["air.send=innovation"]))
    assert innovations.select({Vectors: "cells", Readings: "slots"}) == "slots"
    assert innovations.select({Readings: "slots", Innovations: "own"}) == "own"
