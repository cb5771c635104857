"""The layout's rule: imports point down, and the three middle packages never meet."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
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


@pytest.mark.parametrize(
    "modules, heavy",
    [
        ("hil.launch.node_role, hil.launch.alone, hil.cli.display", "cvxpy matplotlib scipy adi"),
        ("hil.cli", "numpy zmq cvxpy matplotlib"),
    ],
)
def test_a_node_and_the_help_stay_light(modules, heavy):
    program = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert not set(loaded.stdout.split()) & set(heavy.split())
