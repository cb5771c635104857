"""Whole runs with a virtual RTL-SDR and virtual USRPs, through the real SoapySDR client."""

import pytest

import hil
from rigs.recovery import recovery_times
from rigs.soapy import CLIPPING, DONGLE, LOSS, TWO_USRPS, kill_server, replays_exactly, sums_nmse
from tests.helpers import events

pytestmark = pytest.mark.usefixtures("soapy", "libiio")


def test_a_dongle_tracks_nearly_as_the_ideal_and_its_capture_replays(tmp_path):
    run = hil.run(None, [*DONGLE, "steps=5000"], out=tmp_path / "run", capture=True)
    assert run.summary["mse_over_ideal"] < 1.15
    assert 0.9 < run.summary["mse_over_expected"] < 1.1
    assert replays_exactly(run, tmp_path / "again")


def test_a_dongle_that_clips_is_named(simulate):
    run = simulate(*DONGLE, CLIPPING, "steps=500")
    assert "clipping" in {event.code for event in run.events()}


def test_tracking_is_soon_back_after_a_loss_without_a_flag(simulate):
    run = simulate(*DONGLE, LOSS, "node_count=2", "steps=10000")
    (back,) = recovery_times(run)
    assert 0 < back < 0.3


def test_two_usrps_and_two_plutos_are_coherent_and_add_vectors(simulate, tmp_path):
    assert simulate(*TWO_USRPS, "steps=2500").summary["coherence"] > 0.98
    assert sums_nmse(TWO_USRPS, tmp_path, 50_000) < -28


@pytest.mark.parametrize("victim", ["fc", "a"])
def test_a_killed_server_gives_one_error_and_leaves_nothing_behind(tmp_path, victim):
    # The run has over 4 s of air, so that it outlasts the 2.5 s in which a dead stream times out.
    after = kill_server(victim, tmp_path, "fc.connect_timeout=5", "steps=24000")
    assert after.processes >= 4 and not after.left
    assert len(after.on_before) >= 2 and not after.on_after
    (event,) = events(tmp_path, "radio")
    assert "Check that its SoapyRemote server is running" in event.text
    assert bool(after.error) == (victim == "fc")
