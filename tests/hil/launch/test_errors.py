"""An error keeps its class and its message on the way from a child process to the caller."""

import queue

import pytest

import hil
from hil.launch.handles import Child, end_all
from hil.process.jobs import Job
from testbed import errors

ROLE = """
from testbed import errors

class Private(errors.RadioBusyError):
    pass

def run(job, send, interrupted):
    raise getattr(errors, job.experiment, Private)("the cause")
"""
PUBLIC = [name for name in hil.__all__ if name.endswith("Error")]


@pytest.mark.parametrize(
    ("raised", "arrives"),
    [
        *((name, getattr(hil, name)) for name in PUBLIC),
        ("UserCodeHung", errors.UserCodeHung),
        ("Private", hil.RadioBusyError),
    ],
)
def test_an_error_keeps_its_class_across_the_pipe(raised, arrives, tmp_path, monkeypatch):
    (tmp_path / "raising.py").write_text(ROLE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    inbox = queue.SimpleQueue()
    child = Child("raising", "a child", inbox)
    child.tell(Job(experiment=raised))
    assert inbox.get(timeout=60) == (child, None)
    end_all([child])
    assert type(child.error()) is arrives and str(child.error()) == "the cause"


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_policy_that_raises_gives_a_user_code_error(backend, tmp_path):
    with pytest.raises(hil.UserCodeError, match="ZeroDivisionError"):
        hil.run(backend=backend, policy=lambda net, request: 1 / 0, out=tmp_path / "r")
