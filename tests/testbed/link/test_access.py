import shutil
from contextlib import ExitStack, closing

import pytest
from msgspec.structs import replace

from testbed.errors import InputError
from testbed.experiment.schema import Security
from testbed.link import access, sockets
from testbed.link.messages import MAX_BYTES
from tests.helpers import wait_for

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
            keys = name and access.client_keys(security, name)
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
