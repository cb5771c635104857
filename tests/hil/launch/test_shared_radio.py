"""The adapter that adds several nodes' blocks, on a transmitter that only keeps a log."""

from contextlib import suppress

import numpy as np
import pytest

from hil.launch.shared_radio import SharedRadio
from testbed.errors import RadioError
from testbed.experiment.schema import Air

AIR, STEP = Air(block=1000), 1 / 2048  # A block lasts 1 ms.


class Transmitter:
    """Logs each block's mean, and each other call. `fails_at` and `dry_at` count the blocks."""

    def __init__(self, fails_at=None, dry_at=None):
        self.log, self.blocks, self._fails_at, self._dry_at = [], [], fails_at, dry_at

    def open(self):
        self.log.append("open")
        return self

    def write(self, block):
        self.blocks.append(np.rint(block.view(np.float32) / STEP).view(np.complex64) * STEP)
        if len(self.blocks) == self._fails_at:
            raise RadioError("unplugged")
        self.log.append(round(float(block.real.mean()), 3))

    def underflowed(self):
        return len(self.blocks) == self._dry_at

    def power_down(self):
        self.log.append("off")

    def close(self):
        self.log.append("close")


def play(radio, *scripts):
    shared = SharedRadio(radio.open, lambda seconds: None, len(scripts), AIR, STEP)
    pairs = zip(scripts, shared.shares, strict=True)
    shared.run([lambda x=script, y=share: x(y.open()) for script, share in pairs], False)
    return radio.log


def send(share, value, blocks):
    for _ in range(blocks):
        share.write(np.full(AIR.block, value, np.complex64))


def test_each_node_has_its_share_whoever_else_sends_and_the_last_to_stop_powers_down():
    def early(share):
        send(share, 0.9, 3)
        share.close()

    def late(share):
        share.sleep(0.0015)
        send(share, 0.3, 2)
        share.power_down()
        share.sleep(0.01)
        send(share, 0.3, 1)

    log = play(Transmitter(), early, late, lambda share: share.sleep(0.1))
    assert log == ["open", 0.3, 0.3, 0.4, 0.1, "off", 0.1, "off", "close"]


def test_all_that_send_hear_of_an_underflow_once():
    flags = []

    def node(share):
        for _ in range(3):
            send(share, 0.5, 1)
            flags.append(share.underflowed())

    play(Transmitter(dry_at=2), node, node)
    assert flags == [False, False, True, True, False, False]


def test_a_lost_radio_fails_every_node_and_is_opened_again_once():
    def node(share):
        with pytest.raises(RadioError, match="unplugged"):
            send(share, 0.5, 2)
        with pytest.raises(RadioError, match="unplugged"):
            share.open()
        share.sleep(0.2)
        send(share.open(), 0.2, 1)

    assert play(Transmitter(fails_at=2), node, node) == ["open", 0.5, "close", "open", 0.2, "close"]


def test_an_exception_closes_the_radio_before_the_other_nodes_tidy_up():
    radio = Transmitter()

    def healthy(share):
        try:
            send(share, 0.5, 9)
        finally:
            radio.log.append("tidied")

    def broken(share):
        send(share, 0.5, 1)
        raise ZeroDivisionError

    with suppress(ZeroDivisionError):
        play(radio, healthy, broken)
    assert radio.log == ["open", 0.5, "close", "tidied"]


def test_a_signal_under_one_step_of_the_dac_survives_and_silence_stays_silent():
    radio = Transmitter()
    play(radio, lambda x: (send(x, 0.4 * STEP, 8), send(x, 0, 8)), lambda x: None)
    assert np.mean(radio.blocks[:8]).real == pytest.approx(0.2 * STEP, rel=0.1)
    assert not np.any(radio.blocks[8:])
