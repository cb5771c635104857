"""Transmit safety, with a radio and a fusion center that the test plays."""

import math

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from fc.receiver.demodulator import Demodulator
from sensor_node.agent import NodeAgent
from testbed.errors import RadioError, RunError
from testbed.experiment import load
from testbed.frame import FULL_SCALE, IF, Layout
from testbed.link import messages
from testbed.link.messages import Refused, Report, Steer, Stop, encode
from testbed.model import observation_noise, process_of

EXPERIMENT = load(None)
LAYOUT = Layout(EXPERIMENT.air, 4)
TO_UNITS = LAYOUT.full_scale(150) / FULL_SCALE


def steer(turn, gain=2.0):
    """For the frame after next, on a node whose block k is frame k."""
    frame = turn + 2
    return Steer(0, turn, frame, 0, frame * 4096.0, 1.0, IF, 0.0, 0.0, (gain, 0.0))


class Bench:
    """`script(turn)` gives the messages of each turn of node a's loop."""

    def __init__(self, script, turns, fails_at=None):
        self.blocks, self.said, self.calls = [], [], []
        self._script, self._turn, self._fails_at = script, -1, fails_at
        agent = NodeAgent(EXPERIMENT, "a", self._open, self, lambda seconds: None)
        agent.run(lambda: self._turn + 1 >= turns)

    def _open(self):
        self.calls.append("open")
        return self

    def receive(self):
        self._turn += 1
        return [(b"", m if isinstance(m, bytes) else encode(m)) for m in self._script(self._turn)]

    def send(self, peer, data):
        self.said.append(messages.decode(data))

    def write(self, block):
        if self._turn == self._fails_at:
            raise RadioError("unplugged")
        self.blocks.append(block.copy())

    def underflowed(self):
        return False

    def power_down(self):
        self.calls.append(("power down", len(self.blocks)))

    def close(self):
        self.calls.append("close")

    def data(self, frame):
        """In the paper's units."""
        return Demodulator(LAYOUT)(self.blocks[frame], frame).slots[LAYOUT.data] * TO_UNITS


def observations(frame):
    first, count = frame * len(LAYOUT.data), len(LAYOUT.data)
    return process_of(EXPERIMENT).take(first, count) + observation_noise(EXPERIMENT, 0).take(
        first, count
    )


def test_each_command_applies_from_the_frame_that_it_names():
    bench = Bench(lambda turn: [steer(turn, gain=turn + 1)], 8)
    assert not np.any(bench.blocks[:2])
    for frame in range(2, 8):
        assert bench.data(frame) == pytest.approx((frame - 1) * observations(frame), abs=1e-3)


def test_it_holds_its_own_limit_and_says_so():
    bench = Bench(lambda turn: [steer(turn, gain=1e9)], 400)
    power = np.mean([abs(bench.data(frame)) ** 2 for frame in range(2, 400)])
    assert power == pytest.approx(150, rel=0.15)
    assert abs(np.array(bench.blocks)).max() <= FULL_SCALE * 1.0001
    assert {m.gain for m in bench.said if isinstance(m, Report)} == {(10.0, 0.0)}


@pytest.mark.parametrize(
    "bad",
    [
        replace(steer(5), gain=(math.nan, 0.0)),
        replace(steer(5, 9), phase=math.inf),
        replace(steer(5, 9), ratio=0.0),
        replace(steer(5, 9), epoch=3),
        replace(steer(5, 9), basis=0),
        replace(steer(5, 9), start=-1e7),
        replace(steer(5, 9), frame=10**12),
        replace(steer(5, 9), carrier=0.1),
        encode(steer(5, 9))[:-3],
        b"\x02" + msgspec.msgpack.encode({"gain": 9}),
        b"",
    ],
)
def test_it_drops_a_command_that_is_malformed_not_finite_or_out_of_date(bad):
    bench = Bench(lambda turn: [steer(turn)] if turn < 5 else [bad], 12)
    assert bench.data(11) == pytest.approx(2 * observations(11), abs=1e-3)


def test_it_falls_silent_and_then_powers_down_without_the_fusion_center():
    bench = Bench(lambda turn: [steer(turn)] if turn < 10 else [], 700)
    last_sound = max(k for k, block in enumerate(bench.blocks) if block.any())
    assert 0.2 < (last_sound + EXPERIMENT.air.tx_buffers - 10) * LAYOUT.duration < 0.5
    assert bench.calls == ["open", ("power down", len(bench.blocks)), "close"]
    assert (len(bench.blocks) - 10) * LAYOUT.duration == pytest.approx(2, abs=0.02)


def test_it_never_powers_up_for_nobody():
    assert Bench(lambda turn: [], 50).blocks == []


def test_it_reopens_a_radio_that_failed():
    bench = Bench(lambda turn: [messages.Wait()], 60, fails_at=5)
    assert bench.calls == ["open", "close", "open", "close"]
    assert [m.reason for m in bench.said if getattr(m, "part", "") == "radio"][-2:] == [
        "unplugged",
        "",
    ]


def test_it_ends_when_the_run_does():
    assert len(Bench(lambda turn: [Stop()] if turn == 3 else [steer(turn)], 100).blocks) == 4


@pytest.mark.parametrize(
    "answer, reason", [(Refused("taken"), "taken"), (b"\x07\x90", "version 7")]
)
def test_it_gives_the_reason_for_being_turned_away(answer, reason):
    with pytest.raises(RunError, match=reason):
        Bench(lambda turn: [answer], 5)


@pytest.mark.parametrize("searched", [False, True])
def test_an_underflow_costs_one_lock_whoever_sees_it_first(monkeypatch, searched):
    def script(turn):
        if turn < 8:
            return [steer(turn)]
        return [messages.Search()] if searched and turn == 8 else [messages.Search()][: turn > 12]

    monkeypatch.setattr(Bench, "underflowed", lambda bench: len(bench.blocks) == 12)
    said = Bench(script, 30).said
    assert {m.epoch for m in said if isinstance(m, messages.Burst)} == {1}
    reasons = [m.reason for m in said if getattr(m, "part", "") == "underflow"]
    assert [bool(reason) for reason in reasons] == [not searched]  # a reason drops the lock
