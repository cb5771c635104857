"""What a host and a radio's lock must survive in months of use: outages, upgrades, many runs."""

import shutil
import socket
from contextlib import closing
from pathlib import Path

import pytest
import zmq

import hil
from hil.backends.remote.client import HostClient
from hil.backends.remote.orders import Ask, Facts
from hil.lab.host.installed import InstalledCode
from rigs.lab import HostProcess, Relay
from testbed.link import access
from testbed.link.sockets import Socket
from testbed.radio import locks
from testbed.usercode.places import OUR_PACKAGES
from tests.helpers import free_address, wait_for

ROOT = Path(__file__).parents[4]


def test_outages_leave_the_host_its_idle_number_of_files_and_no_word_of_keys(lab):
    host, security = lab.hosts["a"], hil.load(lab.file).security
    idle = min(host.usage()[1] for _ in range(50))
    with closing(Relay(host.address)) as relay, HostClient(relay.address, security) as client:
        for _ in range(40):
            client.ask(Ask(), Facts, 30)
            relay.outage()
            client._socket.redial()
            socket.create_connection(access.host_and_port(host.address)).close()
        relay.end_outages()
    wait_for(lambda: host.usage()[1] <= idle)
    assert "keys" not in host.log.read_text()


def test_a_listener_with_no_keys_still_says_why_a_peer_with_keys_fails(tmp_path):
    access.make_keys(tmp_path, [])
    security, heard = hil.load(None, [f"security.keys={tmp_path}"]).security, []
    with closing(Socket(zmq.ROUTER).bind("tcp://127.0.0.1:0", None)) as listener:
        listener.on_refusal = heard.append
        with HostClient(listener.address, security):
            wait_for(lambda: listener.receive() or heard)
    assert "only one end has keys" in heard[0]


def test_a_lock_can_be_asked_for_its_holder_any_number_of_times(tmp_path):
    with locks.take(str(tmp_path)):
        assert all(locks.holder(str(tmp_path)) for _ in range(2 * socket.SOMAXCONN + 10))
    assert locks.holder(str(tmp_path)) is None


def test_other_code_is_noticed_and_the_same_code_installed_again_is_not(tmp_path):
    (tmp_path / "fc").mkdir()
    (file := tmp_path / "fc/kalman.py").write_text("A = 1")
    code = InstalledCode(tmp_path)
    file.write_text("A = 1")
    code.require_unchanged()
    file.write_text("A = 22")
    with pytest.raises(hil.RunError, match="Restart it"):
        code.require_unchanged()


def test_a_host_that_was_upgraded_and_not_restarted_refuses_the_run(lab, tmp_path, monkeypatch):
    for package in OUR_PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.nb?"))
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        radio = f"--radio={hil.load(lab.file).nodes[2].radio}"
        host = HostProcess(tmp_path, f"--keys={lab.file.with_name('keys')}", radio)
    with closing(host):
        (tmp_path / "testbed/__init__.py").write_text('__version__ = "9.9"')
        with pytest.raises(hil.RunError, match=r"host tcp.*has been changed.*Restart it"):
            hil.run(lab.file, {"nodes.c.host": host.address}, out=tmp_path / "r")
    assert not (tmp_path / "r").exists()


def test_the_message_for_a_host_that_is_down_says_how_to_leave_its_nodes_out(lab, tmp_path):
    down = [f"nodes.{name}.host={free_address()}" for name in "ac"]
    with pytest.raises(hil.RadioError) as caught:
        hil.run(lab.file, down, out=tmp_path / "r")
    options = str(caught.value).rpartition(" add ")[2].splitlines()[0].split()
    assert options[::2] == ["--set", "--set"]
    assert hil.run(lab.file, [*down, *options[1::2]], out=tmp_path / "r").names == ["b"]
