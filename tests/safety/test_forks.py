"""A worker that a user's code forks keeps no transmitter on, and no run from ending."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import hil
from hil.backends import backend_for
from hil.backends.radios import Radios
from hil.runs.output import lock
from rigs import forking
from testbed.link import sockets
from testbed.link.access import host_and_port
from testbed.radio import locks
from tests.helpers import alive, children, wait_for

POLICY = """
import multiprocessing, os, time

class Forks:
    def __init__(self):
        self.pool = multiprocessing.Pool(1)
        if os.getpgrp() == os.getpid() and not os.fork():  # This is the fusion center's process.
            print("worker", os.getpid(), flush=True)
            time.sleep(600)

    def __call__(self, net, request):
        if self.pool:
            self.pool.apply_async(time.sleep, (600,))
            self.pool = self.pool.terminate()  # It sends SIGTERM, and waits.
        return net.channel.conj()
"""


@contextmanager
def program(lab, out, calls):
    """Gives the forking program's process, once its worker is there, and the worker's id."""
    command = [sys.executable, "-P", "-Wignore", forking.__file__, lab.file, out, str(calls)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        worker = int(process.stdout.readline().split()[1])
        try:
            yield process, worker
            assert alive(worker)
        finally:
            process.kill()
            os.kill(worker, signal.SIGKILL)


def test_killing_a_program_turns_the_radios_off_while_its_worker_lives(lab, tmp_path):
    with program(lab, tmp_path / "r", 0) as (process, worker):
        assert lab.transmitting() == ["a", "b"]
        agents = set(children(process).values()) - {worker}
        process.kill()
        wait_for(lambda: not lab.transmitting() and not any(map(alive, agents)))
        assert not [x for x in Path(f"/proc/{worker}/fd").iterdir() if is_network(worker, x)]
        with Radios(backend_for(hil.load(lab.file)).radios()) as radios:
            radios.wait_to_reserve(30, lambda: False)


def test_a_suspended_programs_bench_powers_down_and_comes_back(lab, tmp_path):
    with program(lab, tmp_path / "r", 0) as (process, _):
        process.send_signal(signal.SIGSTOP)  # Ctrl-Z does the same to a program with no handler.
        wait_for(lambda: not lab.transmitting())
        calls = len(hil.open_run(tmp_path / "r").sums)
        process.send_signal(signal.SIGCONT)
        wait_for(
            lambda: ["a", "b"] in [x.nodes for x in hil.open_run(tmp_path / "r").sums[calls + 1 :]]
        )
    wait_for(lambda: not lab.transmitting())


def is_network(pid, descriptor):
    """Whether a process's descriptor is a TCP socket."""
    inodes = [line.split()[9] for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]]
    return str(descriptor.readlink()).removeprefix("socket:[").rstrip("]") in inodes


def test_a_bench_closes_in_order_while_a_worker_lives_and_keeps_every_sum(lab, tmp_path):
    with program(lab, tmp_path / "r", 5) as (process, _):
        assert process.wait(100) == 0 and not lab.transmitting()
    # Only agents that end in order give their timing, and not those that had to be killed.
    assert "the fusion center" in (tmp_path / "r/timing.json").read_text()
    assert len(hil.replay(tmp_path / "r", out=tmp_path / "again").sums) == 5


def test_a_run_whose_policy_forks_ends_with_its_last_step(testbed, tmp_path):
    (tmp_path / "mine.py").write_text(POLICY)
    changes = ["--set=steps=300", "--set=node_count=1", "--set=policy.kind=mine:Forks"]
    output = testbed("run", "--out=r", *changes, own_process=True)
    assert hil.open_run(tmp_path / "r").summary["complete"]
    wait_for(lambda: not alive(int(output.split("worker")[1].split()[0])))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_keeps_none_of_our_locks_and_ports_and_all_of_the_users(tmp_path):
    name, users = f"radio {tmp_path}", socket.create_server(("127.0.0.1", 0))
    ours, theirs = socket.socketpair()
    with users, ours, theirs:
        with (
            locks.take(name),
            closing(sockets.listen("tcp://127.0.0.1:0", None)) as link,
            (tmp_path / "journal").open("ab") as journal,
        ):
            lock(journal, "it is taken")
            if not (worker := os.fork()):
                theirs.send(b"%d" % users.getsockname()[1])
                theirs.recv(1)
                os._exit(0)
            assert int(ours.recv(9)) == users.getsockname()[1]
        try:
            assert locks.holder(name) is None
            socket.create_server(host_and_port(link.address)).close()
            with (tmp_path / "journal").open("ab") as journal:
                lock(journal, "it is taken")
        finally:
            ours.send(b"!")
            os.waitpid(worker, 0)
