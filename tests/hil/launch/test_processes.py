"""Signals, kills and separately started agents, with real processes and sockets."""

import json
import os
import resource
import signal
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

from hil.runs.reading.run import Run
from testbed.experiment import dumps
from testbed.link import sockets
from testbed.recording.format import STEP
from tests.helpers import alive, children, events, free_address, started, steps_logged, wait_for

TWO_NODES = ("nodes.d=null", "nodes.c=null")
ENDLESS = ("--set", "steps=null")


@pytest.fixture
def lab(make_virtual_bench, tmp_path):
    """Virtual Plutos, and lab.yaml that knows nothing but their URIs."""
    bench = make_virtual_bench(None, [*TWO_NODES, "steps=null", f"fc.listen={free_address()}"])
    (tmp_path / "lab.yaml").write_text(dumps(bench.experiment))
    return bench


def transmitting(lab):
    return [radio.name for radio in lab.simulator.radios if radio.settings.tx_on]


def wait_for_steps(folder, more=200):
    wanted = steps_logged(folder) + more
    wait_for(lambda: steps_logged(folder) >= wanted)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_with_its_results_and_the_radios_off(lab, tmp_path, number):
    with started("run", "lab.yaml", "--out", "r", cwd=tmp_path) as run:
        wait_for_steps(tmp_path / "r", 1500)
        assert transmitting(lab) == ["a", "b"]
        run.send_signal(number)
        assert run.wait(60) == 0
    summary = json.loads((tmp_path / "r/summary.json").read_text())
    assert summary["steps"] >= 1500 and summary["coherence_source"] == "estimated"
    assert (tmp_path / "r/track.png").exists() and transmitting(lab) == []


def test_a_normal_end_and_an_exception_leave_the_radios_off(lab, testbed, tmp_path):
    testbed("run", "lab.yaml", "--set", "steps=3000", "--out", "r")
    assert Run(tmp_path / "r").summary["coherence"] > 0.9 and transmitting(lab) == []
    (tmp_path / "broken.py").write_text("def policy(net, request):\n    return 1 / 0\n")
    output = testbed("run", "lab.yaml", "--set", "policy.kind=broken:policy", status=2)
    assert "broken:policy failed" in output and "ZeroDivisionError" in output
    assert transmitting(lab) == []


def test_killing_the_launcher_ends_its_children_and_keeps_the_log(lab, testbed, tmp_path):
    with started("run", "lab.yaml", "--out", "r", "--capture", cwd=tmp_path) as run:
        wait_for_steps(tmp_path / "r")
        pids = children(run).values()
        run.kill()
        wait_for(lambda: not any(map(alive, pids)))
    assert len(pids) == 3 and transmitting(lab) == []
    testbed("export", "r", "r.npz")
    testbed("replay", "r", "--out", "again")
    assert Run(tmp_path / "again").steps >= 200


def test_a_killed_node_is_turned_off_and_a_killed_fusion_center_ends_the_run(lab, tmp_path):
    with started("run", "lab.yaml", "--out", "r", cwd=tmp_path) as run:
        wait_for_steps(tmp_path / "r")
        os.kill(children(run)["node a"], signal.SIGKILL)
        wait_for(lambda: events(tmp_path / "r", "killed"))
        assert transmitting(lab) == ["b"]
        wait_for_steps(tmp_path / "r", 2500)
        os.kill(children(run)["the fusion center"], signal.SIGKILL)
        assert run.wait(60) == 1
    assert "the fusion center was killed by signal 9" in run.output() and transmitting(lab) == []
    assert not Run(tmp_path / "r").erased[-500:].all()


def test_nodes_outlast_a_fusion_center_and_join_the_next(lab, testbed, tmp_path):
    testbed("keys", "lab.yaml")
    secure = ("--set", "security.keys=keys", "--set", "steps=12000")
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(started("node", "lab.yaml", n, *secure, cwd=tmp_path)) for n in "ab"
        ]
        with started("fc", "lab.yaml", "--out", "first", *secure, cwd=tmp_path) as fc:
            wait_for_steps(tmp_path / "first")
            fc.kill()
        wait_for(lambda: not transmitting(lab))
        testbed("fc", "lab.yaml", "--out", "second", *secure)
        assert [node.wait(60) for node in nodes] == [0, 0]
    assert Run(tmp_path / "second").summary["mse"] < 0.1
    agents = json.loads((tmp_path / "second/provenance.json").read_text())["agents"]
    assert {x["node"]: x["radio"]["uri"] for x in agents} == {None: lab.fc, **lab.nodes}
    secrets = [path.read_bytes().strip() for path in tmp_path.glob("keys/*_secret")]
    stored = b"".join(path.read_bytes() for path in (tmp_path / "second").iterdir())
    assert len(secrets) == 5 and not any(secret in stored for secret in secrets)


def test_a_lone_node_that_is_killed_leaves_a_carrier_until_testbed_off(lab, testbed, tmp_path):
    with (
        started("fc", "lab.yaml", cwd=tmp_path),
        started("node", "lab.yaml", "a", cwd=tmp_path) as node,
    ):
        wait_for(lambda: lab.simulator.radios[1].tx.open)
        node.kill()
        node.wait()
        assert "a" in transmitting(lab)
        output = testbed("node", "lab.yaml", "b", "--set", "air.carrier=868e6", status=1)
        assert "turned away" in output and "air.carrier" in output
    testbed("off", "lab.yaml")
    assert transmitting(lab) == []


def test_agents_start_in_any_order_on_loopback_and_give_the_same_numbers(
    testbed, simulate, tmp_path
):
    testbed("init")
    changes = [f"--set={x}" for x in (*TWO_NODES, "steps=1000", f"fc.listen={free_address(2)}")]
    with (
        started("node", "experiment.yaml", "a", *changes, cwd=tmp_path) as first,
        started("fc", "experiment.yaml", "--out", "r", *changes, cwd=tmp_path) as fc,
    ):
        wait_for(lambda: (tmp_path / "r/truth.bin").exists())
        testbed("node", "experiment.yaml", "b", *changes)
        assert (fc.wait(60), first.wait(60)) == (0, 0)
    assert (Run(tmp_path / "r").estimate == simulate(*TWO_NODES, "steps=1000").estimate).all()


def test_a_full_disk_ends_the_run_and_keeps_what_was_written(testbed, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    with started("run", *ENDLESS, "--out", "r", cwd=tmp_path, preexec_fn=small_disk) as run:
        assert run.wait(120) == 1
    assert "cannot write" in run.output()
    assert Run(tmp_path / "r").steps == 200_000 // STEP.itemsize
    testbed("report", "r")


def test_garbage_on_the_link_changes_no_number(simulate, tmp_path):
    address, rng = free_address(), np.random.default_rng(0)
    changes = [f"--set={x}" for x in (*TWO_NODES, "steps=6000", f"fc.listen={address}")]
    with (
        started("run", "--out", "r", *changes, cwd=tmp_path) as run,
        closing(sockets.connect(address, None)) as stranger,
    ):
        while run.poll() is None:
            for _ in range(100):
                stranger.send(b"", rng.bytes(rng.integers(40)))
            time.sleep(0.02)
        assert run.returncode == 0
    assert events(tmp_path / "r", "bad message")
    assert (Run(tmp_path / "r").estimate == simulate(*TWO_NODES, "steps=6000").estimate).all()


def test_a_run_that_is_stopped_before_its_first_step_exits_1(tmp_path):
    never_locks = ["--set=nodes.a.distance=1e6", "--set=fc.lock_timeout=1e4"]
    with started("run", *never_locks, "--out", "r", cwd=tmp_path) as run:
        wait_for(lambda: "locked 3/4" in run.output())
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 1
    assert "step" in run.output().splitlines()[-1]
