"""Only the backends and the experiment's rules know the backends' names, and drivers the radios."""

import ast
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
from msgspec.structs import replace

from hil.backends import BACKENDS, backend_for
from testbed.experiment import Experiment, load

ROOT = Path(__file__).parents[3]
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for package in ("hil", "fc", "sensor_node", "firmware_cfg", "testbed")
    for path in (ROOT / package).rglob("*.py")
}


def is_a_backend_name(node):
    match node:
        case ast.Attribute(attr="backend") | ast.Subscript(slice=ast.Constant("backend")):
            return True
        case ast.Constant("loopback" | "virtual"):  # The other two also name a format and a radio.
            return True
    return False


def asks_for_the_backend(source):
    """Whether a backend's name is compared, matched or looked up. It may be shown or stored."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare(left=left, comparators=others):
                asked = [part for side in (left, *others) for part in ast.walk(side)]
            case ast.Match(subject=name) | ast.Subscript(slice=name):
                asked = [name]
            case ast.Call(func=ast.Attribute(attr="get"), args=[name, *_]):
                asked = [name]
            case ast.Call(func=ast.Attribute(attr="startswith" | "endswith", value=name)):
                asked = [name]
            case _:
                asked = []
        if any(map(is_a_backend_name, asked)):
            return True
    return False


def importers(*modules):
    found = set()
    for path, source in SOURCES.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{x.name}".lstrip(".") for x in node.names]
                found |= {path for name in names if name.startswith(modules)}
    return found


@pytest.mark.parametrize(
    "source",
    [
        "run.experiment.backend != 'model'",
        "summary['backend'] in known",
        "name in ('pluto', 'virtual')",
        "table[experiment.backend]",
        "table.get(experiment.backend)",
        "match experiment.backend:\n  case _: pass",
    ],
)
def test_each_way_of_asking_is_found(source):
    assert asks_for_the_backend(source)


def test_only_the_choice_and_the_rules_ask_for_a_backends_name():
    asking = {path for path, source in SOURCES.items() if asks_for_the_backend(source)}
    asking = {path for path in asking if not path.startswith("testbed/experiment/")}
    assert asking == {"hil/backends/__init__.py"}
    users = importers(*(kind.__module__ for kind in BACKENDS.values()))
    # `testbed off` silences the file's real radios, whatever its backend is.
    assert {path for path in users if not path.startswith("hil/backends/")} == {"hil/cli/lab.py"}


def test_the_harness_reaches_radios_through_their_interface():
    users = {path for path in importers("testbed.radio.pluto") if "testbed/radio/" not in path}
    assert users == {"hil/cli/lab.py", "hil/pytest_plugin.py"}


@pytest.mark.parametrize("name", get_args(get_type_hints(Experiment)["backend"]))
def test_each_backend_has_a_class_that_agrees_with_the_rules(name):
    experiment = replace(load(None, ["fc.radio=ip:127.0.0.1:1"]), backend=name)
    backend = backend_for(experiment)
    assert backend.has_agents == experiment.has_samples
    assert backend.serves_air == (experiment.has_samples and experiment.uses_simulator)
    assert bool(backend.radios()) == (not experiment.uses_simulator)


def test_a_capture_of_virtual_plutos_says_that_it_is_simulated(libiio, testbed, tmp_path):
    small = ["--set=steps=50", "--set=nodes=[{name: a}]"]
    testbed("run", "--backend=virtual", "--capture", "--out=r", *small)
    assert "ADALM-Pluto, simulated" in (tmp_path / "r/capture.sigmf-meta").read_text()
