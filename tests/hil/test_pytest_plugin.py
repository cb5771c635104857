import subprocess
import sys

import pytest

from testbed.experiment import dumps, loads
from testbed.radio.pluto import check_distinct

pytest_plugins = ["pytester"]

NO_LIBIIO = """
import sys
import pytest

@pytest.fixture(scope="session", autouse=True)
def hide_libiio():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "iio", None)
        yield

def test_user(virtual_bench):
    pass
"""


def test_bench_is_the_built_in_experiment_on_its_own_radios(virtual_bench):
    experiment = virtual_bench.experiment
    assert experiment.backend == "pluto"
    assert virtual_bench.uris == [virtual_bench.fc, *virtual_bench.nodes.values()]
    assert experiment.fc.radio == virtual_bench.fc
    assert {node.name: node.radio for node in experiment.nodes} == virtual_bench.nodes
    assert loads(dumps(experiment)) == experiment
    assert len(check_distinct(virtual_bench.nodes)) == 4


@pytest.mark.parametrize("overrides", [["air.carrier=433 MHz"], {"air.carrier": 433e6}])
def test_factory_takes_a_file_and_overrides(make_virtual_bench, tmp_path, overrides):
    file = tmp_path / "lab.yaml"
    file.write_text("nodes: [{name: door}]\n")
    bench = make_virtual_bench(file, overrides)
    assert list(bench.nodes) == ["door"]
    assert bench.experiment.air.carrier == 433e6


@pytest.mark.parametrize(("ci", "outcome"), [("", "skipped"), ("true", "errors")])
def test_missing_libiio_skips_except_in_ci(pytester, monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    pytester.makepyfile(NO_LIBIIO)
    result = pytester.runpytest_subprocess("-ra", "-p", "no:hypothesispytest")
    result.assert_outcomes(**{outcome: 1})
    result.stdout.fnmatch_lines(["*libiio's Python bindings are missing*"])


def test_importing_the_plugin_is_cheap():
    check = "import sys, hil.pytest_plugin; sys.exit(bool({'numpy', 'iio'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
