"""Whole runs in which radios carry several nodes."""

import os
import signal
import threading
from contextlib import closing

import numpy as np
import pytest

import hil
from hil.launch import node_role
from hil.process.jobs import Job
from hil.process.progress import Notice
from rigs.lab import HostProcess
from rigs.sharing import one_pluto, served
from testbed.experiment import dumps
from testbed.link import messages, sockets
from testbed.link.access import private_address
from tests.helpers import children, events, faults, started, steps_logged, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::hil.TestbedWarning")
ON_ONE = ["air.share_radios=true", "node_count=2", "nodes.*.radio=A", "nodes.*.distance=1"]


@pytest.fixture
def pluto(libiio, tmp_path):
    with one_pluto(tmp_path) as lab:
        yield lab


def test_one_pluto_is_enough(pluto, testbed, tmp_path):
    testbed("init", "new.yaml", "--radio", hil.load(pluto.file).fc.radio)
    testbed("selftest", "new.yaml")
    checked = testbed("check", "new.yaml")
    assert "Allan deviation" not in checked and "with 1/4 of its radio" in checked
    shown = testbed("run", "new.yaml", "--out=r", "--set=steps=4000")
    summary = hil.open_run(tmp_path / "r").summary
    assert summary["erased_fraction"] < 0.01 and summary["transmitters"] == 1
    assert summary["mse"] == pytest.approx(summary["ideal_mse"], rel=0.1)
    assert "4 nodes on 1 radio" in shown and "warning" not in shown
    assert not pluto.transmitting()


def test_nodes_on_one_radio_share_its_path_and_its_slips_but_not_a_death(tmp_path):
    trouble = faults(
        "kind: node-dies, node: b, at: 0.1, duration: 0.1",
        "kind: underflow, node: b, at: 0.5, samples: 700",
    )
    shared = ["air.share_radios=true", "nodes.a.radio=A", "nodes.b.radio=A", "node_count=3"]
    run = hil.run(None, [*shared, trouble, "steps=4500"], out=tmp_path)
    # Nodes a and b have half of the path of a, whose distance is 2, and c has its own at 6.
    np.testing.assert_allclose(abs(run.channel[:400]).mean(axis=0), [1 / 4, 1 / 4, 1 / 6], 0.05)
    dropped = [(event.node, event.time > 0.4) for event in events(tmp_path, "dropped")]
    assert sorted(dropped) == [("a", True), ("b", False), ("b", True)]
    assert run.channel[-1].all() and run.summary["coherence_source"] == "estimated"
    # Each node's port has 1 dBm - 10 dB - 0.9 dB - 11 dB at its limit of 150, and then its share.
    watts = [run.summary["tx_power_dbm"][x] for x in "abc"]
    sent = 10 * np.log10([run.summary["measured_power"][x] / 150 for x in "abc"])
    np.testing.assert_allclose(watts - sent, [-26.94, -26.94, -20.92], atol=0.01)


def test_each_node_of_a_shared_radio_emulates_its_own_channel(tmp_path):
    changes = ["air.emulate=true", "nodes.b.distance=5", "nodes.a.distance=2", "steps=1500"]
    run = hil.run(None, [*ON_ONE, *changes], out=tmp_path)
    np.testing.assert_allclose(abs(run.channel).mean(axis=0), [1 / 2, 1 / 5], 0.05)


def test_killing_the_nodes_of_the_fusion_centers_radio_silences_it_and_spares_the_stream(
    pluto, tmp_path
):
    with started("run", pluto.file, "--out=r", "--set=steps=null", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(tmp_path / "r"))
        os.kill(children(run)["nodes a, b, c, d"], signal.SIGKILL)
        wait_for(lambda: len(events(tmp_path / "r", "killed")) == 4)
        assert not pluto.transmitting()
        steps = steps_logged(tmp_path / "r")
        wait_for(lambda: steps_logged(tmp_path / "r") > steps + 500)
    assert not events(tmp_path / "r", "overflow") and not events(tmp_path / "r", "radio")


def test_a_node_that_fails_leaves_the_radio_to_the_others_and_the_last_powers_it_down(
    libiio, tmp_path
):
    statuses, peers, stop = [], {}, threading.Event()

    def answer(fc, **commands):
        for peer, data in fc.receive():
            if isinstance(hello := messages.decode(data), messages.Hello):
                peers[hello.name] = peer
        for name in commands.keys() & peers.keys():
            fc.send(peers[name], messages.encode(commands[name]))

    with (
        served(tmp_path / "lab.yaml", ON_ONE) as lab,
        closing(sockets.listen(private_address(), None)) as fc,
    ):
        radio, wait = lab.simulator.radios[1], messages.Wait()
        job = Job(experiment=dumps(hil.load(lab.file)), nodes=["a", "b"], address=fc.address)
        nodes = threading.Thread(target=node_role.run, args=(job, statuses.append, stop.is_set))
        nodes.start()
        try:
            wait_for(lambda: answer(fc, a=wait, b=wait) or (len(peers) == 2 and radio.tx.open))
            phase = radio.tx_phase
            answer(fc, a=messages.Refused("a test"), b=wait)
            failed = wait_for(lambda: [x for x in statuses if isinstance(x, Notice) and x.error])
            end = radio.tx.end
            wait_for(lambda: answer(fc, b=wait) or radio.tx.end > end + 50_000)
            assert radio.settings.tx_on and radio.tx_phase == phase
            answer(fc, b=messages.Stop())
            wait_for(lambda: not nodes.is_alive())
        finally:
            stop.set()
            nodes.join()
        assert [x.event.node for x in failed] == ["a"] and not radio.settings.tx_on


def test_a_host_plays_all_the_nodes_of_its_radio_and_checks_each_ones_sensor(libiio, tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n" + "1.0,-0.5\n1.01,-0.51\n" * 300)
    with served(tmp_path / "lab.yaml", [*ON_ONE, "steps=null"]) as lab:
        radio = hil.load(lab.file).nodes[0].radio
        with closing(HostProcess(tmp_path, f"--radio={radio}")) as host:
            on_host = [f"nodes.*.host={host.address}", "nodes.*.noise_variance=0.1"]
            with pytest.raises(hil.InputError, match=r"sensor 'time:time' is not listed"):
                hil.run(lab.file, [*on_host, "nodes.b.sensor=time:time"], out=tmp_path / "no")
            table = [f"process.readings={tmp_path}/t.csv", "policy.kind=equal-aligned"]
            run = hil.run(lab.file, [*on_host, *table], out=tmp_path / "r")
        assert not any(each.settings.tx_on for each in lab.simulator.radios)
    assert np.mean(run.estimate[100:].real) == pytest.approx(0.25, abs=0.05)
