"""The receiver's parts, on signals made from their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fc.estimation.gain import Anchor, GainEstimator
from fc.receiver.bursts import BurstSearch
from fc.receiver.demodulator import Demodulator
from fc.receiver.tracker import (
    TRACKER,
    Pilot,
    advance_tracker,
    prepare_trackers,
    start_tracking,
    take_pilot,
)
from testbed import burst
from testbed.experiment.schema import Air
from testbed.frame import IF, Layout
from testbed.link.messages import Burst
from testbed.seeds import complex_normal

LAYOUT = Layout(Air(), 4)


def search(stream, announced):
    finder = BurstSearch(LAYOUT)
    for node, message in announced:
        finder.expect(node, message)
    return [fix for frame in stream.astype("c8").reshape(-1, 4096) for fix in finder(frame)]


def with_burst(stream, node, token, start, frequency):
    stream[start : start + burst.LENGTH] += burst.waveform(node, token) * np.exp(
        2j * np.pi * frequency * np.arange(burst.LENGTH)
    )
    return stream


@settings(max_examples=30)
@given(st.integers(0, 14000), st.floats(-0.19, 0.19), st.integers(0, 999))
def test_a_burst_10_db_under_the_noise_gives_time_and_frequency(start, offset, seed):
    noise = 10**0.5 * complex_normal(np.random.default_rng(seed), 6 * 4096)
    stream = with_burst(noise, 2, seed, start, -0.25 + offset)
    (fix,) = search(stream, [(1, Burst(0, seed, 0, -0.25)), (2, Burst(0, seed, 5000, -0.25))])
    assert fix.node == 2
    assert fix.index_at(start) == pytest.approx(5000, abs=3)
    assert (fix.ratio - 1) * (915 - 0.25) == pytest.approx(offset, abs=4.5 * fix.deviation)
    assert fix.deviation < 1e-5


def test_noise_and_an_old_burst_give_no_fix():
    stream = with_burst(
        0.1 * complex_normal(np.random.default_rng(1), 30 * 4096), 2, 7, 9000, -0.25
    )
    assert search(stream, [(2, Burst(0, 8, 0, -0.25)), (3, Burst(0, 7, 0, -0.25))]) == []


def pilots_of(channels, frame, late=0):
    symbols = np.zeros(LAYOUT.slots, complex)
    symbols[LAYOUT.pilots] = channels @ LAYOUT.code_book[:4]
    envelope = np.roll(np.repeat(symbols * LAYOUT.scramble(frame), 128), late)
    return (envelope * np.exp(2j * np.pi * IF * np.arange(4096))).astype("c8")


@pytest.mark.parametrize("late", [-7, 0, 4])
def test_pilots_separate_whatever_their_timing_inside_the_guard(late):
    channels, demodulate = np.array([1, 1j, -0.7, 0.5 - 0.5j]), Demodulator(LAYOUT)
    frames = [demodulate(pilots_of(channels, k, late), k) for k in range(200)]
    assert frames[0].pilots == pytest.approx(channels, abs=1e-4)
    assert frames[0].unused < 1e-8
    assert np.mean([f.timing_offsets for f in frames], axis=0) == pytest.approx(
        [late] * 4, rel=0.2, abs=0.1
    )


def test_a_slip_of_one_frame_shows_on_the_spare_codes():
    demodulate = Demodulator(LAYOUT)
    powers = [demodulate(pilots_of(np.eye(4)[0], k), k + 1).unused for k in range(500)]
    assert np.mean(powers) == pytest.approx(2 / 3, rel=0.1)


def test_the_tracker_learns_a_clock_and_its_errors_are_as_stated():
    rng, dt, count, noise = np.random.default_rng(3), LAYOUT.duration, 4000, 2e-3
    white, walk = 20.0, 4000.0
    rates = np.cumsum(rng.normal(0, np.sqrt(walk * dt), count))
    channel = np.exp(1j * np.cumsum(rates * dt + rng.normal(0, np.sqrt(white * dt), count)))
    pilots = channel + np.sqrt(noise) * complex_normal(rng, count)
    prepare_trackers(trackers := np.zeros(1, TRACKER), LAYOUT)
    start_tracking(tracker := trackers[0], pilots[0], noise, 0.0, 1.0, 10.0)
    errors, learnt = [], []
    for true, pilot in zip(channel[1:], pilots[1:], strict=True):
        advance_tracker(tracker)
        assert take_pilot(tracker, pilot, noise, 1.0, True) != Pilot.MISSING
        errors.append(abs(tracker["channel"] - true) ** 2 / tracker["error"])
        learnt.append(tracker["wander"].item()[:2])
    assert np.mean(errors[200:]) == pytest.approx(1, abs=0.15)
    assert np.median(learnt, axis=0) == pytest.approx([white, walk], rel=0.5)


def test_the_effective_gain_is_as_good_as_it_says():
    rng, estimate = np.random.default_rng(4), GainEstimator(LAYOUT, 1.0)
    wander, noise, ratios = 0.08, 0.02, []
    for _ in range(1500):
        path = 5 + np.cumsum(complex_normal(rng, 72)) * np.sqrt(wander / 64)  # half slots
        seen = path[[0, 64, *(7 + 2 * LAYOUT.precoded)]] + np.sqrt(noise) * complex_normal(rng, 5)
        gain = estimate(seen[2:], noise, wander, (Anchor(seen[0], noise), Anchor(seen[1], noise)))
        error = abs(gain.values - path[7::2][:32]) ** 2
        ratios.append((error / gain.variances)[LAYOUT.data].mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)
    ends = Anchor(5 + 0j, noise), Anchor(2 + 0j, noise)
    assert estimate(np.full(3, 5 + 0j), noise, wander, ends) is None


def test_a_burst_is_found_behind_a_long_queue_of_later_ones():
    noise = 0.1 * complex_normal(np.random.default_rng(2), 20 * 4096)
    stream = with_burst(noise, 2, 1, 60_000, -0.25)
    (fix,) = search(stream, [(2, Burst(0, token, 12_000 * token, -0.25)) for token in range(1, 7)])
    assert fix.index_at(60_000) == pytest.approx(12_000, abs=1)
