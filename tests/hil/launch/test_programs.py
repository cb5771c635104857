"""A program's process, and the way of its orders over a link that loses messages."""

import os
import random
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest

from hil.launch.program_link import OrderTaker
from hil.launch.program_process import running_programs
from hil.studies.sums.relay import Delivery
from testbed.errors import MessageError
from testbed.experiment import load
from testbed.link import programs
from testbed.link.messages import MAX_BYTES
from testbed.link.programs import Arrange, Done, Made, Make, Part, Receipt
from testbed.rotation import unrotate
from testbed.vectors import Entry
from tests.helpers import wait_for

PROGRAMS = """\
import os, subprocess, sys, zlib
import numpy as np

class Signs:
    def __init__(self, name):
        pass

    def __call__(self, message):
        assert not {"scipy", "numba", "matplotlib", "cloudpickle"} & set(sys.modules)
        if "hang" in message:
            child = subprocess.Popen(["sleep", "600"])
            print(os.getpid(), child.pid)
            sum(range(10**15))
        signs = np.random.default_rng(zlib.crc32(message["model"])).choice([-2, 2], 5000)
        return {"signs": signs} | {f"layer {i}": np.zeros(0) for i in range(500)}
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "signs.py").write_text(PROGRAMS)
    (tmp_path / "b.yaml").write_text("nodes: [{name: a, program: 'signs:Signs'}]")
    return tmp_path / "b.yaml"


def delivered(order, taker, serial, loss):
    """The reply to an order, and the set of all bytes that came back with it."""
    delivery, rng = Delivery(serial, programs.encode(order), 16, 0.02), random.Random(0)
    came_back, wall = set(), 0.0
    while delivery.reply is None:
        wall += 0.1
        for part in delivery.due(wall, 0.0):
            data = programs.encode(part)
            assert len(data) <= MAX_BYTES
            if rng.random() >= loss:
                taker.take(programs.decode(data, Part))
        data = programs.encode(taker.receipt())
        assert len(data) <= MAX_BYTES
        came_back.add((receipt := programs.decode(data, Receipt)).data)
        if rng.random() >= loss:
            delivery.take(receipt, 0.0)
        time.sleep(0.01 if taker.owes_reply else 0)
    return programs.decode(delivery.reply, programs.Reply), came_back


def test_megabytes_arrive_through_losses_and_only_shapes_and_rms_come_back(file):
    experiment, wires = load(file), []
    with running_programs(experiment, [0]) as started:
        taker = OrderTaker(started[0])
        for call in (1, 2):
            model = np.random.default_rng(call).normal(size=300_000)
            made, first = delivered(Make.of(call, {"model": model}), taker, 2 * call, 0.1)
            assert isinstance(made, Made) and made.entries[0] == Entry("signs", (5000,), False, 2)
            arrange = Arrange(call, made.entries, [(1.0, 0.0)], [1.0])
            done, second = delivered(arrange, taker, 2 * call + 1, 0.1)
            assert done == Done() and not started[0].vector(call - 1)
            sent = unrotate(np.frombuffer(started[0].vector(call), "<f4"), experiment.seed)
            signs = np.random.default_rng(zlib.crc32(model)).choice([-1, 1], 5000)
            assert sent == pytest.approx(signs, abs=1e-5)
            wires.append(first | second)
    # The two vectors differ in half of their numbers, and the same bytes came back for both.
    assert wires[0] == wires[1] and len(wires[0]) > 3


@pytest.mark.parametrize("array", [np.float32(3), np.eye(3, dtype=">i2").T[1:], np.array([np.nan])])
def test_a_message_arrives_as_it_is(array):
    order = programs.decode(programs.encode(Make.of(1, {None: np.asarray(array)})), Make)
    np.testing.assert_array_equal(order.message(), array, strict=True)
    assert order.message().flags.writeable


def test_no_array_of_objects_is_taken_from_the_wire():
    with pytest.raises(MessageError):
        programs.decode(programs.encode(Make.of(1, {None: np.array([{}])})), Make)


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
def test_a_program_that_holds_the_gil_and_its_children_end_with_a_killed_node(file):
    node = (
        "import sys, numpy\n"
        "from hil.launch.program_process import ProgramProcess, programs\n"
        "from testbed.experiment import load\n"
        "order = programs.encode(programs.Make.of(1, {'hang': numpy.ones(1)}))\n"
        "ProgramProcess(load(sys.argv[1], ['fc.lock_timeout=600']), 0).submit([order]).result()\n"
    )
    with subprocess.Popen([sys.executable, "-c", node, file], stdout=subprocess.PIPE) as process:
        pids = process.stdout.readline().decode().split()
        os.kill(process.pid, signal.SIGKILL)

    def is_running(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    assert len(pids) == 2
    wait_for(lambda: not any(map(is_running, pids)))
