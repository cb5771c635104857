"""The closed loop with two antennas, of which the second is spoilt after the simulated air."""

from itertools import count, islice

import numpy as np
import pytest

from rigs.agents import closed_loop
from rigs.overrides import clocks
from testbed.experiment import load
from testbed.model import process_of
from testbed.seeds import complex_normal

NOISE = 40.0  # counts rms of the simulated receiver
FRAMES = 260


def hiss(rms):
    rng = np.random.default_rng(0)
    return lambda samples: np.round(rms * complex_normal(rng, len(samples)))


def noisier(samples, more=hiss(10 * NOISE)):  # noqa: B008
    return samples + more(samples)


def overdriven(samples):
    return np.clip(12 * samples.view(np.float32), -2048, 2047).view(np.complex64)


def tracked(antennas, spoil=lambda samples: samples, after=0, *overrides):
    """The squared errors and the filter's own MSEs of the last 150 frames, and all events."""
    experiment = load(None, [f"fc.antennas={antennas}", "steps=null", clocks(1e-10), *overrides])
    events, frames = [], count()

    def alter(samples):
        if antennas > 1 and next(frames) >= after:
            samples[1] = spoil(samples[1])
        return samples

    turns = islice(closed_loop(experiment, events.append, alter), FRAMES - 150, FRAMES)
    results = [turn.result for turn in turns]
    estimates = np.concatenate([result.filtered.estimates for result in results])
    theta = process_of(experiment).take(results[0].first_step, len(estimates))
    expected = np.concatenate([result.filtered.mses for result in results])
    return np.mean(abs(estimates - theta) ** 2), expected.mean(), events


@pytest.fixture(scope="module")
def one_antenna():
    return tracked(1)[1]


def test_two_sound_antennas_do_better_than_one_and_get_no_warning(one_antenna):
    mse, expected, events = tracked(2)
    assert expected < 0.98 * one_antenna and mse == pytest.approx(expected, rel=0.1)
    assert not [event for event in events if event.is_warning]


@pytest.mark.parametrize(
    ("spoil", "after", "code"),
    [
        (np.zeros_like, 0, "dead_antenna"),
        (np.zeros_like, 90, "dead_antenna"),
        (hiss(2.0), 0, "dead_antenna"),
        (noisier, 0, "noisy_antenna"),
        (noisier, 90, "noisy_antenna"),
        (overdriven, 0, "clipping_antenna"),
    ],
)
def test_a_spoilt_antenna_does_no_harm_and_is_named(one_antenna, spoil, after, code):
    mse, expected, events = tracked(2, spoil, after)
    assert mse < 1.1 * one_antenna and mse == pytest.approx(expected, rel=0.1)
    [warning] = [event for event in events if event.is_warning]
    assert warning.code == code and warning.text.startswith("antenna 2 ")
    assert not [event for event in events if event.kind == "dropped"]


def test_noise_that_both_antennas_share_is_cancelled_and_counted_truly(one_antenna):
    experiment = load(None, ["fc.antennas=2", "steps=null", clocks(1e-10)])
    shared = hiss(3 * NOISE)

    def alter(samples):
        return (samples + np.outer([1, 1j], shared(samples[0]))).astype(np.complex64)

    results = [turn.result for turn in islice(closed_loop(experiment, alter=alter), 110, FRAMES)]
    surprises = np.concatenate([result.filtered.nis for result in results])
    assert surprises.mean() == pytest.approx(1, abs=0.07)
