"""The layout's rule: imports point down, and the three middle packages never meet."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOT_FOR_NODES = "cvxpy matplotlib scipy adi numba"
MAY_IMPORT = {
    "hil": {"fc", "sensor_node", "firmware_cfg", "testbed"},
    "fc": {"testbed"},
    "sensor_node": {"testbed"},
    "firmware_cfg": {"testbed"},
    "testbed": set(),
}


def imported_by(package):
    """Top-level names, wherever in a file they are imported."""
    names = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module.split(".")[0])
    return names


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_down(package):
    names = imported_by(package)
    assert names & set(MAY_IMPORT) - {package} == MAY_IMPORT[package]
    assert not names & {"pickle", "marshal", "shelve"}


def hil_imports():
    """{module: the modules of `hil` that it imports}, wherever in its file."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("hil/**/*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & set(paths)
            elif isinstance(node, ast.ImportFrom) and node.module in paths:
                wholes = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {whole if whole in paths else node.module for whole in wholes}
    return graph


def test_hil_keeps_to_the_layers_that_the_manual_shows():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("## The layers of `hil`")[1]
    rows = re.findall(r"^\| (\d+) \| (.*?) \|", table.split("\n## ")[0], re.MULTILINE)
    layers = {part: int(layer) for layer, parts in rows for part in re.findall(r"`(\w+)`", parts)}
    graph = {name: others for name, others in hil_imports().items() if name != "hil"}
    assert {name.split(".")[1] for name in graph} == set(layers)
    for name, others in graph.items():
        own = name.split(".")[1]
        parts = {other.partition(".")[2].partition(".")[0] for other in others} - {own}
        assert not [part for part in parts if layers.get(part, 99) >= layers[own]], name


def test_no_modules_of_hil_import_each_other_in_a_ring():
    graph = hil_imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize(
    "modules, heavy",
    [
        ("hil.launch.node_role, hil.launch.alone, hil.cli.display", NOT_FOR_NODES),
        ("hil.backends.loopback.client, testbed.radio.pluto", NOT_FOR_NODES),
        (
            "hil.launch.fc_role, hil.launch.air_role, hil.studies.sums.session",
            "cvxpy matplotlib scipy.special",
        ),
        (
            "hil.lab.check.session, hil.runs.watch.subscription, hil.studies.sweep.task",
            "cvxpy matplotlib",
        ),
        # A run's processes cannot start until the launcher has done its imports.
        ("hil.launch.run", NOT_FOR_NODES),
        ("hil.cli", "numpy zmq cvxpy matplotlib"),
    ],
)
def test_the_agents_and_the_help_stay_light(modules, heavy):
    program = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert not set(loaded.stdout.split()) & set(heavy.split())


def test_no_test_or_rig_imports_the_benchmarks():
    """What tests and benchmarks share belongs in `rigs`. Scripts within strings count too."""
    files = [*(ROOT / "tests").rglob("*.py"), *(ROOT / "rigs").rglob("*.py")]
    statement = re.compile(r"^\s*(from|import) benchmarks\b", re.MULTILINE)
    assert files
    assert [file for file in files if statement.search(file.read_text())] == []
