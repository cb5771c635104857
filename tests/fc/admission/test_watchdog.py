"""A receiver that gives no stream ends the run, on a clock that the test plays."""

import numpy as np
import pytest

from fc.agent import FcAgent
from fc.center import FusionCenter
from testbed.errors import RadioError
from testbed.experiment import load

TIMEOUT = 12.0


class Bench:
    """`fails(time, read)` says whether a read fails; `read` counts from the radio's opening."""

    def __init__(self, fails, block_time=0.004, frames=400):
        self.time, self.events, self.frames = 0.0, [], []
        self._fails, self._block_time, self._reads = fails, block_time, 0
        self._noise = np.random.default_rng(0).normal(0, 30, 8192).astype("f4").view("c8")
        center = FusionCenter(load(None, [f"fc.connect_timeout={TIMEOUT}"]), self.events.append)
        center.roster.members[0].peer, self.sent_at = b"a", []
        agent = FcAgent(center, self._open, self, self._sleep, lambda: self.time)
        self.run = lambda: agent.run(self.frames.append, lambda: len(self.frames) >= frames)

    def _open(self):
        self._reads = 0
        return self

    def _sleep(self, seconds):
        self.time += seconds

    def read(self):
        self.time, self._reads = self.time + self._block_time, self._reads + 1
        if self._fails(self.time, self._reads):
            raise RadioError("input/output error, as with too little power or a bad cable")
        return self._noise

    def overflowed(self):
        return False

    def receive(self):
        return []

    def send(self, peer, data):
        self.sent_at.append(self.time)

    def close(self):
        pass


@pytest.mark.parametrize(
    "fails, block_time, earliest, latest",
    [
        (lambda time, read: True, 0.004, 1, TIMEOUT),
        (lambda time, read: time > 1, 0.004, TIMEOUT - 1, 1 + TIMEOUT),
        (lambda time, read: read > 2, 0.004, TIMEOUT - 1, TIMEOUT + 0.1),
        (lambda time, read: False, 1.5, TIMEOUT, TIMEOUT + 1.5),
    ],
    ids=["no read works", "reads stop working", "two reads after each opening", "a trickle"],
)
def test_it_ends_in_time_and_names_power_and_the_cable(fails, block_time, earliest, latest):
    bench = Bench(fails, block_time)
    with pytest.raises(RadioError, match=r"power.*cable"):
        bench.run()
    assert earliest <= bench.time <= latest


def test_a_run_that_has_lost_its_radio_wakes_no_node_as_it_ends():
    bench = Bench(lambda time, read: time > 0.1)
    with pytest.raises(RadioError):
        bench.run()
    assert 0.09 < max(bench.sent_at) < 0.11


def test_outages_shorter_than_the_time_out_do_not_add_up_and_each_is_logged_once():
    bench = Bench(lambda time, read: 0.5 < time % 10 < 9.9)
    bench.run()
    assert bench.time > 2 * TIMEOUT
    assert [event.kind for event in bench.events].count("radio") == 3
