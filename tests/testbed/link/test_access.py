import shutil
from contextlib import ExitStack, closing
from functools import partial

import pytest
import zmq
from msgspec.structs import replace

from testbed.errors import InputError
from testbed.experiment.schema import Security
from testbed.link import access, sockets
from testbed.link.messages import MAX_BYTES
from tests.helpers import free_address, wait_for

ANY_PORT = "tcp://127.0.0.1:0"


@pytest.fixture
def security(tmp_path):
    access.make_keys(tmp_path / "keys", ["a", "../b", "stranger"])
    return Security(keys=str(tmp_path / "keys"))


def test_secrets_are_private_and_never_replaced(security, tmp_path):
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.key*")}
    assert {path.parent.name for path in files} == {"keys"}
    assert {path.stat().st_mode & 0o777 for path in files if "secret" in path.name} == {0o600}
    assert access.make_keys(tmp_path / "keys", ["a", "new"]) == ["new"]
    assert files == {path: path.read_bytes() for path in files}
    (tmp_path / "keys/a.key_secret").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        access.client_keys(security, "a")


@pytest.mark.parametrize("listed", [False, True])
def test_no_two_holders_share_a_key_whatever_their_names(tmp_path, listed):
    names = ["watch", "fusion-center", "Watch", "a", "A", "é" * 64, "é" * 63 + "e", "*", "."]
    access.make_keys(tmp_path, names)
    assert access.make_keys(tmp_path, names[::-1]) == []
    assert len({path.name.lower() for path in tmp_path.iterdir()}) == 2 * (len(names) + 3)
    security = Security(keys=str(tmp_path), allowed=tuple(names) if listed else None)
    nodes = [zmq.curve_public(access.client_keys(security, name).secret) for name in names]
    watcher = zmq.curve_public(access.watcher_keys(security).secret)
    link, feed = access.server_keys(security, names), access.feed_keys(security, names)
    assert len({*nodes, watcher, link.server}) == len(names) + 2
    assert link.allowed == set(nodes)
    assert feed.allowed == {watcher, *(nodes[1:] if listed else [])}


def test_a_released_folder_works_or_says_what_to_do(tmp_path):
    for name in ("fusion-center", "watch", "Watch", "a", "A"):
        public, secret = zmq.curve_keypair()
        (tmp_path / f"{name}.key").write_bytes(public)
        (tmp_path / f"{name}.key_secret").touch(0o600)
        (tmp_path / f"{name}.key_secret").write_bytes(secret)
    security = Security(keys=str(tmp_path))
    for name in ("Watch", "a", "A"):
        secret = (tmp_path / f"{name}.key_secret").read_bytes()
        assert access.client_keys(security, name).secret == secret
    for name in ("watch", "fusion-center"):
        with pytest.raises(InputError, match="Run `testbed keys FILE` again"):
            access.server_keys(security, [name])
        *_, made = access.make_keys(tmp_path, [name, "Watch", "a", "A"])
        assert made.startswith(f"node {name} (as {name}+")
        assert len(access.server_keys(security, [name]).allowed) == 1


def test_files_that_were_cut_short_are_mended(security, tmp_path):
    folder = tmp_path / "keys"
    public = (folder / "a.key").read_bytes()
    (folder / "a.key").write_bytes(public[:7])
    (folder / "watch.key_secret").write_bytes(b"")
    (folder / "watch.key").unlink()
    (folder / "stranger.key_secret").unlink()  # as on a host that holds only its own secret
    with pytest.raises(InputError, match="mends it"):
        access.watcher_keys(security)
    assert access.make_keys(folder, ["a", "stranger"]) == ["watch", "a"]
    assert (folder / "a.key").read_bytes() == public
    watcher = zmq.curve_public(access.watcher_keys(security).secret)
    assert access.feed_keys(security, []).allowed == {watcher}


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "192.0.2.7", "lab-pc", "127.0.0.1.example"])
def test_an_address_beyond_this_host_needs_keys_or_an_opt_out(host):
    with pytest.raises(InputError, match="testbed keys"):
        access.require_protection(f"tcp://{host}:5555", Security())
    access.require_protection(f"tcp://{host}:5555", Security(insecure=True))
    access.require_protection(f"tcp://{host}:5555", Security(keys="keys"))


def test_only_a_listed_key_gets_through(security):
    with ExitStack() as stack:
        server = stack.enter_context(
            closing(sockets.listen(ANY_PORT, access.server_keys(security, ["a"])))
        )
        for name in (None, "stranger", "watch", "a"):
            own = access.watcher_keys if name == "watch" else partial(access.client_keys, name=name)
            keys = name and own(security)
            client = stack.enter_context(closing(sockets.connect(server.address, keys)))
            client.send(b"", str(name).encode())
        heard = wait_for(server.receive)
        server.wait(0.5)
        assert [data for _, data in heard + server.receive()] == [b"a"]


@pytest.mark.parametrize("has_keys", [False, True])
def test_a_node_hears_nothing_from_a_false_fusion_center(security, tmp_path, has_keys):
    false = tmp_path / "false"
    access.make_keys(false, [])
    shutil.copy(tmp_path / "keys/a.key", false)
    keys = access.server_keys(replace(security, keys=str(false)), ["a"]) if has_keys else None
    with (
        closing(sockets.listen(ANY_PORT, keys)) as server,
        closing(sockets.connect(server.address, access.client_keys(security, "a"))) as node,
    ):
        node.send(b"", b"hello")
        server.wait(0.5)
        assert server.receive() == []  # so it has no peer to send a command to


def test_sizes_and_queues_are_bounded():
    with (
        closing(sockets.listen(ANY_PORT, None)) as server,
        closing(sockets.connect(server.address, None)) as large,
        closing(sockets.connect(server.address, None)) as flood,
    ):
        large.send(b"", bytes(100 * MAX_BYTES))
        for _ in range(30_000):  # while nobody reads
            flood.send(b"", bytes(MAX_BYTES))
        sizes = []
        while server.wait(0.5):
            sizes += [len(data) for _, data in server.receive()]
        assert set(sizes) == {MAX_BYTES}
        assert len(sizes) < 5000


@pytest.mark.parametrize("fault", ["not admitted", "other keys", "no keys"])
def test_both_ends_say_why_a_handshake_failed_and_the_node_tries_again(security, tmp_path, fault):
    access.make_keys(tmp_path / "other", ["a"])
    wrong = {
        "not admitted": access.server_keys(security, ["stranger"]),
        "other keys": access.server_keys(Security(keys=str(tmp_path / "other")), ["a"]),
        "no keys": None,
    }
    address, at_server, at_node = free_address(), [], []

    def exchange(server):
        node.send(b"", b"hello")
        node.receive()
        return server.receive()

    with closing(sockets.connect(address, access.client_keys(security, "a"))) as node:
        node.on_refusal = at_node.append
        with closing(sockets.listen(address, wrong[fault])) as server:
            server.on_refusal = at_server.append
            wait_for(lambda: exchange(server) or (at_server and at_node))
        words = "admit" if fault == "not admitted" else "keys"
        assert words in at_server[0] and words in at_node[0]
        with closing(sockets.listen(address, access.server_keys(security, ["a"]))) as server:
            assert wait_for(lambda: exchange(server))[0][1] == b"hello"
