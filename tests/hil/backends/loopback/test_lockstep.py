import socket
import threading
from contextlib import ExitStack

import pytest

from hil.backends.loopback.lockstep import Lockstep
from hil.backends.loopback.wire import Op, Reply, Request, Wire
from hil.sim.air import Medium
from testbed.experiment import load


@pytest.fixture
def attach():
    server, stop = Lockstep(Medium(load(None, ["nodes=[{name: a}]"]))), threading.Event()
    thread = threading.Thread(target=server.serve, args=(stop.is_set,))
    thread.start()
    with ExitStack() as stack:

        def attach(radio):
            connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
            wire = Wire(stack.enter_context(connection), Reply)
            wire.send(Request(Op.ATTACH, radio=radio))
            return wire, wire.receive()

        yield attach
    stop.set()
    thread.join()


def sleep(wire, seconds, sent=()):
    wire.send(Request(Op.SLEEP, list(sent), seconds=seconds))


def test_a_message_sent_before_the_fusion_center_attaches_is_due_on_time(attach):
    node, _ = attach(1)
    sleep(node, 0.0, sent=[(1, 0, 7)])
    node.receive()
    sleep(node, 1.0)
    fc, _ = attach(0)
    sleep(fc, 0.009)
    assert fc.receive().due == []
    sleep(fc, 0.001)  # a report is charged the allowance and two blocks: 9.2 ms
    assert fc.receive().due == [(1, 0, 7)]


def test_a_command_is_charged_the_allowance(attach):
    (fc, _), (node, _) = attach(0), attach(1)
    sleep(fc, 1.0, sent=[(0, 1, 3)])
    sleep(node, 0.0009)
    assert node.receive().due == []
    sleep(node, 0.0002)
    assert node.receive().due == [(0, 1, 3)]


def test_a_radio_has_one_agent(attach):
    attach(1)
    assert "taken" in attach(1)[1].error


def test_a_node_that_the_air_stops_waiting_for_is_named():
    given_up = []
    air = Medium(load(None, ["nodes=[{name: a}]"]))
    server = Lockstep(air, first_wait=0.01, on_give_up=lambda *a: given_up.append(a))
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as fc:
        Wire(fc, Reply).send(Request(Op.ATTACH, radio=0))
        server.serve(lambda: given_up)
    assert given_up == [(1, 0.01)]


def test_a_fault_in_the_air_is_not_taken_for_an_agent_leaving(monkeypatch):
    monkeypatch.setattr("hil.backends.loopback.stations.RadioCalls.begin", lambda *_: [][0])
    server, turns = Lockstep(Medium(load(None, ["nodes=[{name: a}]"]))), iter(range(100))
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        wire = Wire(connection, Reply)
        wire.send(Request(Op.ATTACH, radio=1))

        def step():
            if next(turns) == 2:
                sleep(wire, 0.0)

        with pytest.raises(IndexError):
            server.serve(step)
