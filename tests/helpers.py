"""Plain functions that tests in several folders share."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from hil.runs.reading.run import Run
from rigs.overrides import SHARED_CLOCK, nodes
from testbed.errors import InputError

__all__ = ["SHARED_CLOCK", "nodes"]


def faults(*each):
    return f"simulator.faults=[{', '.join('{' + fault + '}' for fault in each)}]"


def free_address(following=0):
    """A loopback address whose port, and some after it, are free and below the ephemeral ones."""
    for port in range(20000 + os.getpid() % 500 * 20, 32000, 10):
        with suppress(OSError):
            for offset in range(following + 1):
                socket.create_server(("127.0.0.1", port + offset)).close()
            return f"tcp://127.0.0.1:{port}"
    raise RuntimeError("no free port")


def wait_for(condition, seconds=60):
    """The limit only ends a test that would hang; it measures nothing."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


@contextmanager
def started(*arguments, cwd, **options):
    """The `testbed` command in the background. Its output is `process.output()`."""
    log = Path(cwd) / f"output-{time.monotonic_ns()}.txt"
    with log.open("w") as file:
        command = [sys.executable, "-m", "hil", *map(str, arguments)]
        process = subprocess.Popen(command, cwd=cwd, stdout=file, stderr=file, **options)
    process.output = log.read_text
    try:
        yield process
    finally:
        process.send_signal(signal.SIGCONT)
        process.terminate()
        try:
            process.wait(60)  # A run is scored and drawn as it ends, which is slow on a busy host.
        finally:
            process.kill()
    assert "Traceback" not in process.output()


def children(process):
    """{label: pid} of a launcher's children."""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if int((folder / "stat").read_text().rpartition(")")[2].split()[1]) == process.pid:
                found[(folder / "cmdline").read_text().rstrip("\0").split("\0")[-1]] = int(
                    folder.name
                )
    return found


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def steps_logged(folder):
    try:
        return Run(folder).steps
    except InputError:
        return 0


def events(folder, kind):
    return [event for event in Run(folder).events() if event.kind == kind]
