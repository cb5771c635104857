"""What a host refuses, what it does while idle, and what `status` and `off` make of it."""

import queue
import random
import socket
import subprocess
import sys
from contextlib import closing, suppress

import msgspec
import numpy as np
import pytest
import zmq
from msgspec.structs import replace

import hil
import testbed as package
from hil.backends import backend_for
from hil.backends.radios import Radios
from hil.backends.remote import orders
from hil.backends.remote.bundle import Bundle, bundle_for, confined
from hil.backends.remote.orders import Ask, Done, Facts, News, Part, Piece, Poll
from hil.lab.host.permissions import Permissions
from hil.lab.status import survey
from hil.launch.handles import end_all
from hil.launch.remote_node import RemoteNode
from testbed.experiment import dumps, loads
from testbed.link import access
from testbed.link.sockets import Socket
from testbed.radio.pluto import PlutoTx
from tests.helpers import free_address, wait_for

PART = Part("0" * 32, 1)


def radio_of(lab, number=1):
    return backend_for(hil.load(lab.file)).radios(number)[0]


def load(line, radio, bundle):
    piece = Piece(radio.address, "node a", radio.holder, PART, len(bundle), 0, bundle)
    line.ask(piece, Done)


@pytest.fixture
def writes(lab, monkeypatch):
    """The names of the radios whose settings or buffers were touched."""
    touched, configure = [], lab.simulator.configure

    def spy(radio, **changes):
        touched.append(radio.name)
        configure(radio, **changes)

    monkeypatch.setattr(lab.simulator, "configure", spy)
    return touched


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("nodes.a.tx_gain=-8", "tx_gain -8 dB is outside this host's limit, which is -8.1 dB"),
        ("nodes.a.tx_gain=-8.11", "outside this host's limit"),  # The radio would take -8.
        ("air.carrier=2.4e9", "air.carrier 2400 MHz, .* 860 to 928 MHz"),
        ("air.carrier=927.9e6", "with 0.5 MHz of signal on each side"),
        ("nodes.a.sensor=secret:level", "'secret:level' is not listed .* has probe:level"),
        ("nodes.b.sensor=probe:level", "not listed on this host, which has none"),
        ("nodes.a.radio=driver:secret:level:1", "the radio .* is not listed on this host"),
    ],
)
def test_what_the_command_line_rules_out_is_refused_and_no_radio_is_touched(
    lab, writes, tmp_path, change, words
):
    with pytest.raises(hil.InputError, match=f"host tcp://127.0.0.1:.*: node .: .*{words}"):
        hil.run(lab.file, [change], out=tmp_path / "r")
    assert writes == [] and not (tmp_path / "r").exists()


def test_only_the_fusion_centers_key_gives_orders(lab, writes, tmp_path):
    keys = lab.file.with_name("keys")
    access.make_keys(tmp_path / "keys", [])
    (tmp_path / "keys/testbed-host.key").write_bytes((keys / "testbed-host.key").read_bytes())
    for other in ("a", "watch", "testbed-host"):
        secret = (keys / f"{other}.key_secret").read_bytes()
        (tmp_path / "keys/fusion-center.key_secret").write_bytes(secret)
        with pytest.raises(hil.RadioError, match="does not admit our key"):
            hil.run(lab.file, {"security.keys": tmp_path / "keys"}, out=tmp_path / "r")
    wait_for(lambda: "turned a controller away" in lab.hosts["a"].log.read_text())
    assert writes == []


def test_every_host_that_is_down_or_has_other_keys_is_named_at_once(lab, tmp_path):
    changes = {"security.keys": None, "nodes.b.host": (nowhere := free_address())}
    with pytest.raises(hil.RadioError) as caught:
        hil.run(lab.file, changes, out=tmp_path / "r")
    first, second, kept = str(caught.value).splitlines()
    assert str(tmp_path / "r") in kept
    assert lab.hosts["a"].address in first and "only one end has keys" in first
    assert f"{nowhere}: it does not answer" in second


def test_another_version_is_named(lab, monkeypatch, tmp_path):
    theirs = package.__version__
    monkeypatch.setattr(package, "__version__", "9.9")
    with pytest.raises(hil.RadioError, match=f"runs version {theirs} .* this is 9.9"):
        hil.run(lab.file, out=tmp_path / "r")


def test_beyond_loopback_both_ends_insist_on_keys():
    with pytest.raises(hil.InputError, match="--keys"):
        access.host_keys("tcp://*:5560", None)
    insecure = hil.load(None, ["security.insecure=true"]).security
    with pytest.raises(hil.InputError, match="only with keys"):
        access.controller_keys("tcp://192.0.2.7:5560", insecure)


def test_the_limits_also_hold_for_a_controller_that_did_not_ask_first(lab, writes):
    radio = radio_of(lab)
    with Radios([radio]).reserve(), radio.client() as line:
        writes.clear()  # The probe for other programs opened a buffer.
        for change in ("nodes.a.tx_gain=0", "nodes.a.sensor=secret:level", "backend=loopback"):
            with pytest.raises(hil.InputError):
                load(line, radio, bundle_for(hil.load(lab.file, [change]), 0))
            poll = Poll(radio.address, "", PART, "run", False, 0)
            assert line.ask(poll, News).state == "unknown"
        with pytest.raises(hil.InputError, match="max-tx-gain"):
            radio.transfer_times(hil.load(None).air, 0.0, True)
        assert writes == []


def test_no_path_and_no_code_reaches_a_node():
    keys = ("process.readings", "process.source", "security.keys", "simulator.channels.trace")
    changes = [*(f"{key}=/private/file" for key in keys), "policy.kind=private:policy"]
    assert "private" not in dumps(confined(hil.load(None, [*changes, "filter.kind=private:Own"])))


def test_a_host_opens_no_table_that_a_controller_names(lab, tmp_path):
    (tmp_path / "table.csv").write_text("value\n1\n2\n")
    experiment = hil.load(lab.file, [f"process.source={tmp_path}/table.csv", "steps=2"])
    radio = radio_of(lab)
    with Radios([radio]).reserve(), radio.client() as line:
        load(line, radio, msgspec.msgpack.encode(Bundle(dumps(experiment), b"")))
        poll = Poll(radio.address, "", PART, "run", False, 0)
        assert "/dev/null" in wait_for(lambda: line.ask(poll, News).failure).message


def test_a_node_that_was_ended_can_be_started_again_in_the_same_run(lab):
    """The launcher does this for Ctrl-Z, perhaps before the host has let the old one go."""
    experiment, inbox = hil.load(lab.file), queue.SimpleQueue()
    with Radios([radio_of(lab)]).reserve():
        for returning in (False, True):
            node = RemoteNode(experiment, 0, PART.run, inbox, returning)
            node.wait_until_ready(lambda: False)
            assert node.running
            end_all([node], 60)
            assert not node.running and node.failure is None


def test_a_table_over_the_limit_is_refused_by_name(lab, monkeypatch, tmp_path):
    monkeypatch.setattr("hil.backends.remote.bundle.MOST_TABLE_BYTES", 80)
    with pytest.raises(hil.InputError, match="node a: a host takes a table of at most 10 rows"):
        hil.run(lab.file, {"steps": None}, source=range(11), out=tmp_path / "r")
    assert not (tmp_path / "r").exists()


def test_status_shows_each_radio_and_a_second_controller_is_told_who_has_it(lab, testbed, tmp_path):
    testbed("off", lab.file)
    rows = [line.split() for line in testbed("status", lab.file).splitlines()[1:]]
    assert [row[-3:] for row in rows] == [["v0.39", "free", "off"]] * 4
    assert rows[1][:5] == ["node", "a", lab.hosts["a"].address, "yes", package.__version__]
    with Radios([radio_of(lab)]).reserve():
        assert "in use by" in testbed("status", lab.file, status=1, own_process=True)
        with pytest.raises(hil.RadioBusyError, match=r"in use by \S+@.*one run at a time"):
            hil.run(lab.file, out=tmp_path / "r")
    _, problems = survey(backend_for(hil.load(lab.file, ["nodes.a.tx_gain=0"])))
    assert len(problems) == 1 and "--max-tx-gain" in problems[0] and lab.transmitting() == []


def test_an_idle_host_silences_a_radio_that_boots_but_not_one_that_a_program_uses(lab):
    simulator, radio = lab.simulator, lab.simulator.radios[1]
    with simulator._lock:
        radio.reboot(simulator.now)
        assert radio.settings.tx_on
    wait_for(lambda: not radio.settings.tx_on)
    experiment, log = hil.load(lab.file), lab.hosts["a"].log
    with PlutoTx(experiment.nodes[0].radio, experiment.air, -20) as own:
        told = log.read_text().count("busy")
        own.write(np.zeros(experiment.air.block, complex))
        wait_for(lambda: log.read_text().count("busy") > told)
        assert radio.settings.tx_on


def test_malformed_messages_never_end_a_host(lab):
    rng, radio, experiment = random.Random(0), radio_of(lab), hil.load(lab.file)
    named, bundle = (radio.address, "node a"), bundle_for(experiment, 0)

    def damaged(data):
        at = rng.randrange(len(data))
        return data[:at] + rng.randbytes(rng.randrange(4)) + data[at + rng.randrange(4) :]

    keys = access.controller_keys(radio.served_by, experiment.security)
    with (
        Radios([radio]).reserve(),
        radio.client() as line,
        closing(Socket(zmq.DEALER, orders.MOST_BYTES).connect(radio.served_by, keys)) as raw,
    ):
        sound = [
            Ask(),
            orders.Offer(*named, orders.Needs(float("nan"), float("inf"), -1.0, "a:b")),
            orders.Hold(*named, radio.holder),
            orders.Measure(*named, "air: {block: 1e99}"),
            Piece(*named, radio.holder, PART, 1 << 20, 0, b"x" * 20),
            Poll(*named, PART, "wait", False, 2**53),
        ]
        samples = [orders.sealed(n, order) for n, order in enumerate(sound)]
        samples += [orders.wrapped(PART.key, b"peer", b"data"), b"O" + b"\x91" * 9000, b"P"]
        answers = 0
        for _ in range(30):
            for _ in range(100):
                raw.send(b"", damaged(rng.choice(samples)))
            raw.send(b"", rng.randbytes(rng.randrange(50)))
            line.ask(Ask(), Facts)
            answers += len(raw.receive())
        refused = 0
        for number in range(60):
            data = damaged(bundle)
            part = Part(f"{number + 1:032x}", rng.choice([1, 1, 1, 2, 9]))
            try:
                line.ask(Piece(*named, radio.holder, part, len(data), 0, data), Done)
            except hil.TestbedError:
                refused += 1
        raw.send(b"", bytes(2 * orders.MOST_BYTES))
        greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01CURVE".ljust(55, b"\0")
        for _ in range(100):  # from a peer that has no key, and speaks no ZeroMQ or only a little
            with (
                socket.create_connection(access.host_and_port(radio.served_by)) as plain,
                suppress(OSError),
            ):
                plain.sendall(
                    greeting[: rng.choice([0, 10, 64])] + rng.randbytes(rng.randrange(300))
                )
        assert answers > 300 and refused > 30
    assert survey(backend_for(experiment))[1] == [] and "a" not in lab.transmitting()


def test_two_hosts_may_have_a_radio_at_one_address_and_other_backends_ignore_hosts():
    text = """
    backend: pluto
    fc: {radio: "usb:1.2.5"}
    nodes:
      - {name: a, radio: "usb:1.2.5", host: "tcp://one:5560"}
      - {name: b, radio: "usb:1.2.5", host: "tcp://two:5560"}
    """
    assert backend_for(loads(text)).hosts() == {1: "tcp://one:5560", 2: "tcp://two:5560"}
    for backend in ("model", "loopback", "virtual"):
        assert backend_for(replace(loads(text), backend=backend)).hosts() == {}
    with pytest.raises(hil.InputError, match="already the radio of 'a'"):
        loads(text.replace("two", "ONE"))
    for wrong in ("two:5560", "tcp://two", "tcp://*:5560"):
        with pytest.raises(hil.InputError, match=r"nodes.1.host: .* is not tcp://HOST:PORT"):
            loads(text.replace("tcp://two:5560", wrong))


@pytest.mark.parametrize(
    "options",
    [
        ("3", None, []),
        ("low", None, []),
        (None, "902..928", []),
        (None, "928e6..902e6", []),
        (None, "915e6", []),
        (None, None, ["probe.py"]),
    ],
)
def test_a_limit_that_makes_no_sense_is_refused(options):
    with pytest.raises(hil.InputError, match=r"^--"):
        Permissions.parsed(*options)


def test_a_host_and_its_nodes_import_nothing_heavy(libiio):
    program = (
        "import sys, hil.cli, hil.lab.host.server, hil.lab.host.node, hil.launch.child;"
        "hil.lab.host.node.prepare(); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert {"adi", "zmq"} < loaded
    assert not loaded & {"numba", "scipy", "cvxpy", "matplotlib", "h5py", "sigmf", "cloudpickle"}
