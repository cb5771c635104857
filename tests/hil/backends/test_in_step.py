from contextlib import closing

import pytest

from hil.backends.in_step import InStepLink, SharedClocks, shared_clocks
from testbed.link import sockets
from tests.helpers import wait_for


@pytest.fixture
def bench(tmp_path):
    """The air's clocks, both ends of a link that has carried a message each way, and the peer."""
    with (
        shared_clocks(tmp_path, 2) as clocks,
        closing(sockets.listen("tcp://127.0.0.1:0", None)) as listener,
        closing(sockets.connect(listener.address, None)) as dealer,
    ):
        fc, node = (
            InStepLink(socket, SharedClocks.find(str(tmp_path), 2), radio, 0.001)
            for radio, socket in enumerate((listener, dealer))
        )
        node.send(b"", b"hello")
        clocks.times[:] = 1
        peer = wait_for(fc.receive)[0][0]
        fc.send(peer, b"wait")
        clocks.times[:] = 2
        wait_for(node.receive)
        yield clocks, fc, node, peer
    assert not list(tmp_path.iterdir())


def test_a_message_takes_its_air_time_and_none_of_the_wall_clocks(bench):
    clocks, fc, node, peer = bench
    for turn in range(200):
        fc.send(peer, b"%d" % turn)
        node.send(b"", b"%d" % turn)
        clocks.times += 0.0009
        if turn % 2:
            assert node.receive() == fc.receive() == []
        clocks.times += 0.0002
        assert node.receive() == [(b"", b"%d" % turn)]
        assert fc.receive() == [(peer, b"%d" % turn)]


def test_a_message_that_died_with_its_sender_is_given_up(bench, monkeypatch):
    monkeypatch.setattr("hil.backends.in_step._GIVE_UP", 0.01)
    clocks, fc, node, peer = bench
    clocks.sent_by[1] += 1
    assert fc.receive() == []
    node.send(b"", b"again")
    clocks.times += 1
    assert wait_for(fc.receive) == [(peer, b"again")]
