import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from hil.launch.fork_server import warm_starts
from hil.launch.run import run_experiment
from testbed.experiment import load
from testbed.recording.format import HEADER

# Seeded and without deadlines, so that a busy machine cannot fail a property.
settings.register_profile(
    "steady",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("steady")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip the tests of whole experiments")


@pytest.fixture(scope="session", autouse=True)
def quick(pytestconfig):
    """With --quick, a test is skipped as soon as it, or a fixture of it, does something slow.

    Python's audit events show what a test does, so a new test needs no marker.
    """

    def skip_if_slow(event, arguments):
        if event == "subprocess.Popen" and os.fspath(arguments[0]) == sys.executable:
            pytest.skip("--quick: it starts another Python process")
        if event == "open" and arguments[2] & os.O_CREAT and str(arguments[0]).endswith(HEADER):
            pytest.skip("--quick: it makes a run directory")

    if pytestconfig.getoption("quick"):
        sys.addaudithook(skip_if_slow)


@pytest.fixture(scope="session", autouse=True)
def warm():
    """Runs start as a campaign's do, which saves minutes. Those of a command start anew."""
    with warm_starts():
        yield


@pytest.fixture
def shared():
    """The folder of example files and third-party data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture
def testbed(tmp_path):
    """Runs the command in tmp_path as a user would, checks its status, and gives its output."""

    def call(*arguments, status=0, timeout=200):
        command = [sys.executable, "-m", "hil", *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout
        )
        output = done.stdout + done.stderr
        assert "Traceback" not in output
        assert done.returncode == status, output
        return output

    return call


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Runs the built-in experiment, or a file, with overrides, and opens the result."""

    def run(*overrides, file=None):
        folder = tmp_path_factory.mktemp("run")
        return run_experiment(load(file, overrides), folder, plot=False)

    return run
