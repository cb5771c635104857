"""A radio does not wait, so no kernel may be compiled or loaded once the fusion center is made."""

import subprocess
import sys
from pathlib import Path

import pytest

# In a new process, where no other test has called a kernel. The air's kernels are not the point.
PROGRAM = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from rigs import agents
from testbed.experiment import load

def compiled():
    kernels = [x for x in gc.get_objects() if isinstance(x, Dispatcher)]
    ours = [x for x in kernels if x.py_func.__module__.startswith("fc.")]
    return {(x.py_func.__name__, types) for x in ours for types in x.signatures}

class Watched(agents.FusionCenter):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        Watched.ready = compiled()

agents.FusionCenter = Watched
agents.cpu_shares(load(None, ["steps=null", *sys.argv[1:]]))
assert len(Watched.ready) > 10
print(*compiled() - Watched.ready, sep="\\n", end="")
"""


@pytest.mark.parametrize(
    "overrides",
    [
        "policy.kind=sum-power",
        "fc.antennas=2",
        "air.access=orthogonal policy.kind=min-peak policy.target_mse=0.08",
        "air.send=innovation process.real=true policy.kind=min-total policy.target_mse=0.2",
    ],
)
def test_a_closed_loop_needs_no_kernel_that_was_not_ready(overrides):
    command = [sys.executable, "-c", PROGRAM, *overrides.split()]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
