"""Whole runs through hosts, beside a local node, and what kills and a cut link do to them."""

import json
import os
import signal
import time
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

import hil
from hil.lab.check.diagnose import breaks_a_run
from hil.lab.check.hosts import Probes
from hil.launch.run import run_experiment
from hil.process.progress import Progress
from hil.virtual.pluto import serial_of
from rigs.lab import Relay
from tests.helpers import events, started, steps_logged, wait_for


def run_and_watch(lab, folder, *overrides):
    """The run, and each node's (carrier, gain) as its radio had them while it tracked."""
    seen = []

    def watch(who, status):
        if isinstance(status, Progress) and status.steps and not seen:
            seen.extend((x.settings.tx_lo, x.settings.tx_gain) for x in lab.simulator.radios[1:])

    run = run_experiment(hil.load(lab.file, overrides), folder, plot=False, listener=watch)
    assert run.summary["complete"] and lab.transmitting() == []
    return run, seen


def test_the_radios_have_each_runs_settings_and_its_directory_says_so(lab, tmp_path):
    changes = ("air.carrier=868e6", "nodes.a.tx_gain=-9.1", "nodes.a.sensor=probe:level")
    run, seen = run_and_watch(lab, tmp_path / "r", *changes, "nodes.b.tx_gain=-12")
    assert np.allclose(seen, [(868e6, -9), (868e6, -12), (868e6, -10)], rtol=0, atol=[10, 0])
    assert any("tx_gain -9.1 dB is taken as -9 dB" in text for text in run.warnings)
    assert "node a: the probe is warm" in (run.folder / "nodes.log").read_text()
    agents = json.loads((run.folder / "provenance.json").read_text())["agents"]
    serials = {x["node"]: x["radio"]["serial"] for x in agents if x["node"]}
    assert serials == {name: serial_of(name) for name in "abc"} and run.summary["simulated"]
    assert {"node a", "node b", "node c"} < set(
        json.loads((run.folder / "timing.json").read_text())
    )


def test_each_node_sends_its_own_column_of_a_table_that_only_the_controller_has(lab, tmp_path):
    # The columns differ by offsets that only their own nodes undo, and take two pieces each.
    theta = np.sin(np.arange(9000) / 40)
    readings = theta[:, None] + [30, -20, 0]
    readings[100:103, 0] = np.nan
    np.savetxt(tmp_path / "log.csv", readings, delimiter=",", header="a,b,c", comments="")
    changes = [f"process.readings={tmp_path}/log.csv", "nodes.a.offset=30", "nodes.b.offset=-20"]
    run, seen = run_and_watch(lab, tmp_path / "r", *changes, "steps=null")
    assert seen[0] == pytest.approx((915e6, -10))
    assert run.steps == 9000 and np.median(abs(run.estimate - theta)[~run.erased]) < 0.2
    assert min(run.summary["measured_power"].values()) > 0


def test_a_run_outlasts_a_node_a_host_and_a_cut_and_a_host_its_controller(lab, testbed, tmp_path):
    folder, host = tmp_path / "r", lab.hosts["b"]

    def locks(name):
        return sum(event.node == name for event in events(folder, "locked"))

    def rejoins(name, cure=lambda: None):
        before = locks(name)
        cure()
        wait_for(lambda: locks(name) > before and name in lab.transmitting())

    with closing(Relay(lab.hosts["a"].address)) as relay:
        changes = ("--set=steps=null", f"--set=nodes.a.host={relay.address}")
        with started("run", lab.file, "--out=r", *changes, cwd=tmp_path) as run:
            wait_for(lambda: steps_logged(folder))
            (node,) = host.nodes()
            rejoins("b", lambda: os.kill(node, signal.SIGKILL))
            (killed,) = wait_for(lambda: events(folder, "killed"))
            assert "its radio was turned off, and its host starts it again" in killed.text

            host.kill()
            relay.cut = True
            wait_for(lambda: lab.transmitting() == ["c"])
            wait_for(lambda: "has gone silent" in lab.hosts["a"].log.read_text())
            rejoins("a", lambda: setattr(relay, "cut", False))
            rejoins("b", host.start)
            assert f"host {relay.address} has stopped answering" in run.output()

            # With its node killed too, only the host's return can end the carrier.
            (node,) = host.nodes()
            os.kill(node, signal.SIGSTOP)
            host.kill()
            os.kill(node, signal.SIGKILL)
            run.kill()
            wait_for(lambda: lab.transmitting() == ["b"])
    host.start()
    assert lab.transmitting() == []
    output = testbed("check", lab.file)
    assert "The check passed" in output and lab.transmitting() == []
    assert all(f"host, {each.address} " in output for each in lab.hosts.values())


def test_the_checks_probes_show_a_delay_and_lost_packets(lab):
    with closing(Relay(lab.hosts["a"].address)) as slow, closing(Relay(slow.address)) as lossy:
        slow.delay = 0.015
        hosts = {"a": slow.address, "b": lossy.address}
        bench = hil.load(lab.file, [f"nodes.{name}.host={host}" for name, host in hosts.items()])
        with Probes(bench, hosts.values()) as probes:
            lossy.loss, deadline = 0.2, time.monotonic() + 60
            while probes.links(Counter(), None)[1].held_up < 4 and time.monotonic() < deadline:
                time.sleep(0.1)
    delayed, broken = probes.links(Counter(), None)
    assert (delayed.nodes, broken.nodes) == (["a"], ["b"])
    assert 0.03 <= delayed.round_trip < 0.2 and not breaks_a_run(delayed)
    assert broken.jitter > 0.15 and breaks_a_run(broken)


@pytest.mark.filterwarnings("ignore:the link is too weak")
def test_a_bench_for_sums_works_through_hosts_and_an_exception_turns_it_off(lab, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(3, 6000))
    with pytest.raises(KeyError), hil.open_bench(lab.file, out=tmp_path / "r") as bench:
        result = bench.sum(vectors)
        assert lab.transmitting() == ["a", "b", "c"]
        raise KeyError
    assert lab.transmitting() == [] and result.nodes == ["a", "b", "c"]
    error = np.mean((result.value - vectors.sum(axis=0)) ** 2)
    assert error == pytest.approx(result.expected_mse, rel=0.25)
    assert np.corrcoef(result.value, vectors.sum(axis=0))[0, 1] > 0.6  # This link is weak.


@pytest.mark.filterwarnings("ignore:the link is too weak")
def test_a_host_runs_only_a_listed_program_and_its_node_streams_meanwhile(lab, tmp_path):
    changes = ["nodes.b=null", "nodes.c=null"]
    with pytest.raises(hil.InputError, match=r"'secret:level' is not listed.* with --program"):
        hil.open_bench(lab.file, [*changes, "nodes.a.program=secret:level"], out=tmp_path / "no")
    model = np.random.default_rng(0).normal(size=200_000)
    with hil.open_bench(
        lab.file, [*changes, "nodes.a.program=probe:Echo"], out=tmp_path / "r"
    ) as bench:
        result = bench.ask({"model": model, "seconds": 1})
    error = np.mean((result.value["end"] - model[-3000:]) ** 2)
    assert error == pytest.approx(result.expected_mse["end"], rel=0.25) and error < 0.5
    assert not events(bench.folder, "lost") and "a" not in lab.transmitting()
