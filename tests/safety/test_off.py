"""`testbed off` ends whatever uses the radios, and a run says which of them it could not reach."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest

import hil
import testbed as package
from hil.backends import backend_for
from hil.backends.radios import Radios
from hil.lab.status import survey, table
from hil.launch.run import run_experiment
from hil.process.progress import Progress
from rigs.campaign import Campaign, unplug
from rigs.lab import Relay
from testbed.errors import EmergencyStop
from testbed.radio import locks
from tests.helpers import alive, children, started, steps_logged, wait_for


def radios_of(lab, *only, changes=()):
    return Radios(backend_for(hil.load(lab.file, changes)).radios(*only))


def test_off_ends_a_campaign_and_the_same_command_resumes_it(lab):
    campaign = Campaign(lab, "stopped", ["--set=steps=1500", "--seeds=2"])
    try:
        campaign.wait_until(lambda: campaign.is_measuring(1))
        campaign.process.send_signal(signal.SIGSTOP)  # Otherwise it may finish before `off` starts.
        threading.Timer(1, campaign.process.send_signal, [signal.SIGCONT]).start()
        assert not any(result.error for result in radios_of(lab).stop())
        assert campaign.process.wait(100) == 1 and not lab.transmitting()
        assert "`testbed off` has stopped it" in campaign.log.read_text()
        assert "try 1" not in campaign.log.read_text() and len(campaign.rows()) == 1
        campaign.start()
        assert campaign.process.wait(100) == 0
    finally:
        campaign.process.kill()
    rows = csv.DictReader((campaign.out / "sweep.csv").read_text().splitlines())
    assert [row["status"] for row in rows] == ["ok", "ok"]


@pytest.mark.parametrize("spelling", ["of a local radio", "of the host"])
def test_off_for_one_radio_by_another_name_ends_the_whole_run(lab, testbed, tmp_path, spelling):
    bench = hil.load(lab.file)
    with started("run", lab.file, "--out=r", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(tmp_path / "r"))
        a, b = bench.nodes
        node = {"name": "x", "radio": b.radio.replace("127.0.0.1", "localhost")}
        if spelling == "of the host":  # Only the host can then tell the run, as across machines.
            node |= {"radio": a.radio, "host": a.host.replace("127.0.0.1", "localhost")}
        file = {"nodes": [node], "security": {"keys": bench.security.keys}}
        (tmp_path / "one.yaml").write_text(json.dumps(file))
        assert "node x: off" in testbed("off", "one.yaml", own_process=True)
        assert run.wait(100) == 1 and not lab.transmitting()
    assert "`testbed off` has stopped it" in run.output()
    assert hil.open_run(tmp_path / "r").summary["left_on"] == []


def test_off_ends_the_nodes_of_a_run_whose_launcher_is_frozen(lab, tmp_path):
    with started("run", lab.file, "--out=r", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(tmp_path / "r"))
        node = children(run)["node b"]
        run.send_signal(signal.SIGSTOP)
        radios_of(lab).stop()
        wait_for(lambda: not alive(node))
        run.send_signal(signal.SIGCONT)
        assert run.wait(100) == 1 and not lab.transmitting()
    assert "`testbed off` has stopped it" in run.output() and "rejoin" not in run.output()


def test_off_reaches_a_series_that_is_still_waiting_for_its_radios(lab):
    with radios_of(lab, 2) as colleague, radios_of(lab, 2) as waiting:
        colleague.reserve()
        radios_of(lab, 2).stop()
        wait_for(waiting.stopped.is_set)
        with radios_of(lab, 2) as later, radios_of(lab, 0) as other:
            radios_of(lab, 0).stop()
            wait_for(other.stopped.is_set)
            assert not later.stopped.is_set()


def test_a_series_that_waits_for_one_host_is_stopped_through_another(lab):
    bench = hil.load(lab.file)
    with closing(Relay(lab.hosts["a"].address)) as relay, closing(Relay(relay.address)) as down:
        down.cut = True
        changes = [f"nodes.a.host={down.address}", f"nodes.b.host={relay.address}"]
        both = hil.load(lab.file, [*changes, f"nodes.b.radio={bench.nodes[0].radio}"])
        with Radios.of_series(x for _ in "12" for x in backend_for(both).radios(1, 2)) as waiting:
            with pytest.raises(hil.RadioError, match="does not answer"):
                waiting.reserve()
            radios_of(lab, 1).stop()
            with pytest.raises(EmergencyStop):
                Radios(waiting.drivers[1:]).reserve()


def test_a_controller_that_was_cut_off_during_the_stop_cannot_take_the_radio_again(lab):
    host = lab.hosts["a"]
    with (
        closing(Relay(host.address)) as relay,
        radios_of(lab, 1, changes=[f"nodes.a.host={relay.address}"]) as cut_off,
    ):
        cut_off.reserve()
        before, relay.cut = host.log.read_text().count("has gone silent"), True
        wait_for(lambda: host.log.read_text().count("has gone silent") > before)
        radios_of(lab, 1).stop()
        taken, relay.cut = host.log.read_text().count("taken by"), False
        wait_for(cut_off.stopped.is_set)
    assert host.log.read_text().count("taken by") == taken
    radios_of(lab, 1).reserve().release()  # A new run may have it.


def test_off_works_across_versions_and_status_names_the_hosts(lab, monkeypatch):
    theirs = package.__version__
    with radios_of(lab, 1) as running:
        running.reserve()
        stops = lab.hosts["a"].log.read_text().count("stopped by `testbed off`")
        with monkeypatch.context() as patch:
            patch.setattr(package, "__version__", "9.9")
            rows, problems = survey(backend_for(hil.load(lab.file)))
            ((_, error, user),) = radios_of(lab, 1).stop()
        assert (error, user) == (None, "")
        wait_for(lambda: lab.hosts["a"].log.read_text().count("stopped by `testbed off`") > stops)
    assert table(rows).splitlines()[2].split()[3:5] == ["yes", theirs]
    assert f"runs version {theirs}" in problems[0]


def test_a_terminal_that_takes_no_output_does_not_keep_the_transmitters_on(lab, tmp_path):
    reader, writer = os.pipe()
    command = [sys.executable, "-m", "hil", "run", lab.file, f"--out={tmp_path}/r"]
    with subprocess.Popen(command, stdout=writer, stderr=writer) as run:
        try:
            wait_for(lambda: steps_logged(tmp_path / "r"))
            threading.Thread(target=os.write, args=(writer, bytes(1 << 20)), daemon=True).start()
            wait_for(lambda: "pipe" in Path(f"/proc/{run.pid}/wchan").read_text())
            run.terminate()
            wait_for(lambda: not lab.transmitting())
            assert run.poll() is None
        finally:
            run.kill()
            os.close(reader)
    os.close(writer)


def test_a_listener_that_hangs_does_not_keep_a_dead_nodes_carrier_on(lab, tmp_path):
    def hang_until_off(who, status):
        if isinstance(status, Progress) and status.steps and lab.transmitting() == ["a", "b"]:
            os.kill(locks.holder(f"in use {hil.load(lab.file).nodes[1].radio}"), signal.SIGKILL)
            wait_for(lambda: lab.transmitting() == ["a"])
            radios_of(lab, 0).stop()
            wait_for(lambda: not lab.transmitting())

    with pytest.raises(EmergencyStop):
        run_experiment(hil.load(lab.file), tmp_path / "r", plot=False, listener=hang_until_off)


def test_a_radio_that_cannot_be_reached_at_the_end_is_named_last(lab, tmp_path):
    with started("run", lab.file, "--out=r", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(tmp_path / "r"))
        unplug(lab, 2, 1e6)
        wait_for(lambda: any(x.kind == "radio" for x in hil.open_run(tmp_path / "r").events()))
        run.terminate()
        run.wait(100)
    assert "node b: its transmitter may still be on" in run.output().splitlines()[-1]
    assert "stays off" not in run.output()
    assert hil.open_run(tmp_path / "r").summary["left_on"] == ["b"]
