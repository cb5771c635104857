import gc
import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from hil.cli import main
from hil.launch.fork_server import warm_starts
from hil.launch.run import run_experiment
from testbed.errors import TestbedWarning
from testbed.experiment import load
from testbed.recording.format import HEADER

# These commands take over standard output and error until their process ends.
KEEP_THE_STREAMS = ("scope", "node")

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
    """Runs the command in tmp_path as a user would, checks its status, and gives its output.

    The command runs in the tests' process, which spares it and its children seconds of imports.
    With `own_process` it starts anew, for a test of what happens between programs.
    """

    def call(*arguments, status=0, own_process=False):
        words = list(map(str, arguments))
        if own_process or words[0] in KEEP_THE_STREAMS:
            command = [sys.executable, "-m", "hil", *words]
            done = subprocess.run(
                command, cwd=tmp_path, capture_output=True, text=True, timeout=200
            )
            ended, output = done.returncode, done.stdout + done.stderr
        else:
            ended, output = run_here(words, tmp_path)
        assert "Traceback" not in output
        assert ended == status, output
        return output

    return call


def run_here(words, folder):
    """Gives the command's exit status, and all that it and its children printed."""
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.chdir(folder)
        patch.setattr(sys, "argv", ["testbed", *words])
        patch.setattr(gc, "freeze", lambda: None)
        files = [stack.enter_context(tempfile.TemporaryFile("a+", buffering=1)) for _ in range(2)]
        for number, name, file in zip((1, 2), ("stdout", "stderr"), files, strict=True):
            saved = os.dup(number)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, number)
            os.dup2(file.fileno(), number)
            patch.setattr(sys, name, file)
        # Python's warnings would otherwise go to pytest, and not to the output.
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", TestbedWarning)
        with pytest.raises(SystemExit) as ended:
            main()
        for file in files:
            file.seek(0)
        printed = [file.read() for file in files]
    shown = [f"{warning.category.__name__}: {warning.message}\n" for warning in caught]
    return ended.value.code or 0, "".join(printed + shown)


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Runs the built-in experiment, or a file, with overrides, and opens the result."""

    def run(*overrides, file=None):
        folder = tmp_path_factory.mktemp("run")
        return run_experiment(load(file, overrides), folder, plot=False)

    return run
