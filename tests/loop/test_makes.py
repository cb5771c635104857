"""Whole runs on `loopback` with a simulated RTL-SDR and with simulated USRPs."""

import re

import pytest

import hil
from rigs.overrides import clocks
from rigs.recovery import recovery_times
from testbed.radio.capabilities import RTLSDR
from tests.helpers import faults

DONGLE = ("fc.simulate_as=rtlsdr", "air.carrier=915000070")  # The tuner is 217 Hz off here.
USRPS = ("nodes.a.simulate_as=usrp", "nodes.c.simulate_as=usrp", clocks(1e-10))


@pytest.fixture(scope="module")
def dongle(tmp_path_factory):
    loss = faults("kind: overflow, samples: 700, flag: false, at: 0.3")
    out = tmp_path_factory.mktemp("dongle") / "run"
    return hil.run(None, [*DONGLE, loss, "steps=9000"], out=out, capture=True)


def test_a_dongle_tracks_near_the_ideal(dongle):
    steady = dongle.time > 0.6
    mse = (abs(dongle.estimate - dongle.theta)[steady] ** 2).mean()
    assert mse < 1.15 * dongle.summary["ideal_mse"]
    assert mse / dongle.expected_mse[steady].mean() == pytest.approx(1, abs=0.1)


def test_a_loss_without_a_flag_is_noticed_and_soon_over(dongle):
    (seconds,) = recovery_times(dongle)
    assert 0 < seconds < 0.3
    surprise = abs(dongle.estimate - dongle.theta) ** 2 / dongle.expected_mse
    assert surprise.max() < 14  # An exponential variable passes this once in a million.


def test_a_dongles_capture_replays_exactly(dongle, tmp_path):
    assert (hil.replay(dongle, out=tmp_path / "again").estimate == dongle.estimate).all()


def test_a_dongle_that_clips_is_advised_one_of_its_gains(simulate):
    run = simulate(*DONGLE, "fc.rx_gain=49.6", "steps=500")
    text = next(event.text for event in run.events() if event.code == "clipping")
    assert float(re.search(r"rx_gain to ([\d.]+)", text)[1]) in RTLSDR.rx_gain_steps[:-5]


def test_usrps_and_plutos_are_coherent_behind_the_long_queue(simulate):
    summary = simulate(*USRPS, "steps=3000").summary
    assert 0.06 < summary["feedback_delay"] < 0.075 and summary["late_fraction"] == 0
    assert summary["coherence"] > 0.98 and summary["erased_steps"] == 0
