"""A child that is forked must be as good as one that is started anew."""

import os
import queue
import signal
import sys

import pytest

from hil.launch.fork_server import warm_starts
from hil.launch.handles import Child, end_all
from hil.process.jobs import Job
from tests.helpers import alive, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

ROLE = """
import os, random, time
import numpy.random
from hil.process.progress import Result

jobs = []

def run(job, send, interrupted):
    jobs.append(job)
    print("printed by", job.experiment, flush=True)
    send(Result.of({
        "parent": os.getppid(), "jobs": len(jobs), "drawn": [numpy.random.rand(), random.random()],
        "place": [os.getcwd(), os.environ.get("PLACE")], "leads": os.getsid(0) == os.getpid(),
    }))
    time.sleep(100 * (job.experiment == "stay"))
    os._exit(3)
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Gives a child that has begun its job, and what it says of itself."""
    (tmp_path / "telling.py").write_text(ROLE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def begin(job):
        inbox = queue.SimpleQueue()
        child = Child("telling", "a child", inbox)
        child.tell(Job(experiment=job))
        return child, inbox.get(timeout=60)[1].read(dict)

    return begin


def test_children_share_their_imports_and_nothing_else(start, tmp_path, monkeypatch, capfd):
    told = []
    with warm_starts():
        for name in ("first", "second"):
            (tmp_path / name).mkdir()
            monkeypatch.chdir(tmp_path / name)
            monkeypatch.setenv("PLACE", name)
            child, values = start(name)
            end_all([child], 60)
            assert child.crashed and "ended with status 3" in str(child.error())
            assert values["place"] == [str(tmp_path / name), name]
            assert values["jobs"] == 1 and values["leads"]
            assert capfd.readouterr().err == f"printed by {name}\n"
            told.append(values)
        server = told[0]["parent"]
        assert server == told[1]["parent"] != os.getpid() and alive(server)
    assert not {*told[0]["drawn"]} & {*told[1]["drawn"]} and not alive(server)


@pytest.mark.parametrize("victim", ["child", "parent"])
def test_a_kill_is_seen_and_the_next_child_starts(start, victim):
    with warm_starts():
        child, values = start("stay")
        os.kill(values["parent"] if victim == "parent" else child.pid, signal.SIGKILL)
        wait_for(lambda: child.crashed and not alive(child.pid))
        assert "killed by signal 9" in str(child.error())
        following, values = start("go")
        end_all([child, following], 60)
        os.kill(values["parent"], signal.SIGKILL)  # while it is idle
        wait_for(lambda: not alive(values["parent"]))
        end_all([start("go")[0]], 60)


def test_a_child_can_be_killed_while_its_imports_hang(tmp_path, monkeypatch):
    (tmp_path / "hanging.py").write_text("import time\ntime.sleep(1000)\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with warm_starts():
        end_all([child := Child("hanging", "a child", queue.SimpleQueue())], 0.1)
    assert "killed by signal 9" in str(child.error())
