"""Admission and hostile messages, with no process and no socket."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fc.center import FusionCenter
from fc.receiver.bursts import Fix
from fc.receiver.receiver import Continuity
from testbed.errors import RunError
from testbed.experiment import load
from testbed.experiment.schema import Node
from testbed.link import messages
from testbed.link.messages import Burst, Hello, Refused, Report, Search, agreed_settings, encode
from testbed.seeds import complex_normal

NOISE = (40 * complex_normal(np.random.default_rng(0), 16, 4096)).astype(np.complex64)


def hello(name, *overrides):
    return encode(Hello(name, agreed_settings(load(None, overrides), name)))


def frame(center):
    """{peer: message} after one frame of noise."""
    packets = center.command(NOISE[center.receiver.frame % len(NOISE)], Continuity.UNBROKEN)
    center.estimate()
    answers = {peer: messages.decode(data) for peer, data in packets}
    asking = Search(center.receiver.frame)
    return {peer: Search() if x == asking else x for peer, x in answers.items()}


@pytest.fixture
def center():
    events = []
    center = FusionCenter(load(None), events.append)
    center.events = events
    return center


@pytest.mark.parametrize(
    "data, reason",
    [
        (hello("a", "air.carrier=868e6"), "air.carrier is 868000000, but 915000000"),
        (hello("a", "nodes.a.power_limit=7"), "power_limit is 7, but 150"),
        (hello("a", "nodes.a.tx_gain=-70"), "tx_gain is -70, but -10"),
        (hello("a", "nodes.a.sensor=mine:read"), "sensor is mine:read, but unset"),
        (hello("a", "steps=7", "air.tx_buffers=8"), "is 8, but 4 at the fusion center; steps is 7"),
        (hello("z", "nodes.a.name=z"), "no node named 'z'"),
        (hello("b", "nodes.a.name=z"), "the list of nodes"),
        (b"\x01" + hello("a")[1:], "protocol version 1"),
    ],
)
def test_a_node_that_differs_is_turned_away_with_the_reason(center, data, reason):
    center.hear(b"x", data)
    assert reason in frame(center)[b"x"].reason
    assert [event.kind for event in center.events] == ["refused"]


def test_every_key_of_a_node_is_agreed_on_or_known_not_to_need_it():
    # The first three say where it is, the column shows in the checksum, and the rest is simulated.
    free = {"name", "radio", "host", "column", "distance", "clock_allan_deviation", "simulate_as"}
    free |= {"program", "options"}  # Only sums use these, and a bench starts its own nodes.
    assert set(Node.__struct_fields__) - free <= set(agreed_settings(load(None), "a"))


def test_a_node_must_have_the_same_source_series(tmp_path):
    (tmp_path / "a.csv").write_text("real,imag\n1,0.5\n")
    (tmp_path / "same.csv").write_text("Real;Imag\r\n1;0,5\r\n")
    (tmp_path / "other.csv").write_text("real,imag\n1,0.6\n")
    experiment = load(None, [f"process.source={tmp_path}/a.csv", "steps=1"])
    center = FusionCenter(experiment, lambda event: None)
    center.hear(b"none", hello("a"))
    center.hear(b"same", hello("b", f"process.source={tmp_path}/same.csv", "steps=1"))
    center.hear(b"other", hello("c", f"process.source={tmp_path}/other.csv", "steps=1"))
    answers = frame(center)
    assert answers[b"same"] == Search()
    assert "process.source" in answers[b"none"].reason and "checksum" in answers[b"other"].reason


def test_a_name_stays_with_a_node_that_is_running(center):
    for _ in range(100):
        center.hear(b"first", hello("a"))
        center.hear(b"second", hello("a"))
        if b"second" in (answers := frame(center)):
            break
    assert answers == {b"first": Search(), b"second": Refused(answers[b"second"].reason)}
    assert "taken" in answers[b"second"].reason


def test_a_name_passes_on_once_its_node_is_silent(center):
    center.hear(b"first", hello("a"))
    for _ in range(100):
        center.hear(b"second", hello("a"))
        answers = frame(center)
    assert answers == {b"second": Search()}


def test_reports_that_were_meant_for_an_earlier_run_are_ignored(center):
    center.hear(b"x", hello("a"))
    center.hear(b"x", encode(Report(4, 1, 1e6, 1.0, 0.0, 0.0, (1.0, 0.0), 5)))
    for _ in range(3):
        frame(center)
        assert not center.receiver.locks.sending[0]


def test_it_gives_up_on_time_and_says_which_node_and_why():
    center = FusionCenter(load(None, ["fc.connect_timeout=0.2"]), lambda event: None)
    center.hear(b"x", hello("a"))
    with pytest.raises(
        RunError, match=r"(?s)0\.2 s.*node a: .*not heard.*node b: it never connected"
    ):
        for _ in range(60):
            frame(center)
    assert center.now == pytest.approx(0.2, abs=0.005)


small, index, phase = st.integers(0, 6), st.floats(-1e15, 1e15), st.floats(-1e6, 1e6)
lies = st.one_of(
    st.builds(Burst, small, st.integers(0, 2**53), index, st.floats(-0.5, 0.5)).map(encode),
    st.builds(
        Report,
        small,
        small,
        index,
        st.floats(0.99, 1.01),
        phase,
        phase,
        st.tuples(index, index),
        st.integers(-(2**53), 2**53),
    ).map(encode),
    st.binary(max_size=40),
    st.just(hello("a")),
)


@settings(max_examples=60)
@given(st.lists(st.lists(lies, max_size=5), max_size=8))
def test_nothing_that_a_node_says_can_crash_it(turns):
    center = FusionCenter(load(None), lambda event: None)
    center.hear(b"x", hello("a"))
    for turn in turns:
        for data in turn:
            center.hear(b"x", data)
        assert b"x" in frame(center)


def test_step_0_is_not_set_while_no_node_can_be_told(center):
    """As on a host that slips so often that every node has been locked, and none is now."""
    locks = center.receiver.locks
    locks.table["tracker"]["wander"]["pilots"], locks.table["ever_locked"] = 100, True
    for _ in range(300):
        center.hear(b"a", hello("a"))
        assert frame(center) == {b"a": Search()}
    locks.found(Fix(node=0, epoch=0, sample=0.0, at=0, ratio=1.0, carrier=0.25, deviation=1e-6))
    assert frame(center)[b"a"].first_frame is None
    assert center.estimator.steps == 0
