"""A channel's prediction, on pilots that are made from the definitions of fading and of clocks."""

import cmath

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import j0

from fc.receiver import tracker as tracking
from fc.receiver.extrapolation import predict_channel
from testbed.experiment.schema import Air
from testbed.frame import Layout
from testbed.seeds import complex_normal

LAYOUT = Layout(Air(), 4)
DT, FRAMES, NOISE, SETTLED = LAYOUT.duration, 1200, 1e-3, 200
TIMES = np.arange(FRAMES) * DT


def clarke(doppler, seed=0, times=TIMES):
    """A Rayleigh channel of unit power, from rays that arrive from all around."""
    rng = np.random.default_rng(seed)
    shifts = doppler * np.cos(np.pi * (np.arange(300) + rng.random(300)) / 300)
    turns = np.outer(times, shifts) + rng.random(300)
    return np.exp(2j * np.pi * turns).sum(axis=1) / np.sqrt(300)


def wiener_error(doppler, lead):
    """The least error of any linear predictor from 16 pilots, if it knows Clarke's spectrum."""
    correlation = j0(2 * np.pi * doppler * DT * np.arange(16 + lead))
    wanted = correlation[lead:]
    return 1 - wanted @ np.linalg.solve(toeplitz(correlation[:16]) + NOISE * np.eye(16), wanted)


class Followed:
    """A tracker's predictions of `channel` [frames], each made `lead` frames before its frame.

    The frames in `lost` have no pilot, and those in `corrupted` have one as noisy as it is strong.
    `relocks` gives the frames at which a new lock starts, with its carrier's error in Hz.
    """

    def __init__(self, channel, lead=6, lost=(), corrupted=(), relocks=None, share=0.0):
        rng, relocks = np.random.default_rng(1), {0: 0.0} | (relocks or {})
        tracking.prepare_trackers(trackers := np.zeros(1, tracking.TRACKER), LAYOUT)
        trackers["lead"], tracker, rows, self.verdicts = lead, trackers[0], [], []
        for frame, (true, error) in enumerate(
            zip(channel, complex_normal(rng, FRAMES), strict=True)
        ):
            noise = 1.0 if frame in corrupted else NOISE
            pilot = true + np.sqrt(noise) * error
            if frame in relocks:
                ratio = 1 - 2 * np.pi * relocks[frame] / tracker["radians"]
                tracking.start_tracking(tracker, pilot, noise, 0.0, ratio, 10.0)
            else:
                tracking.advance_tracker(tracker)
                if frame not in lost:
                    is_clean = frame not in corrupted
                    self.verdicts.append(tracking.take_pilot(tracker, pilot, noise, 1.0, is_clean))
            magnitude, phase, rate, variance = predict_channel(tracker, (lead + share) * DT)
            straight = tracker["phase"]["value"] + tracker["phase"]["rate"] * lead * DT
            rows.append((cmath.rect(magnitude, phase), rate, variance, cmath.rect(1, straight)))
        # Each array is indexed by the frame that is predicted.
        self.predicted, rates, variances, self.straight = np.roll(rows, lead, axis=0).T
        self.rates, self.variances = rates.real, variances.real
        self.errors = abs(self.predicted - channel) ** 2
        self.error = self.errors[SETTLED:].mean()
        self.over_stated = self.error / self.variances[SETTLED:].mean()


@pytest.mark.parametrize("doppler, lead", [(3, 6), (10, 6), (3, 14), (25, 3)])
def test_fading_is_predicted_within_3_db_of_a_predictor_that_knows_its_spectrum(doppler, lead):
    channel = clarke(doppler)
    run = Followed(channel, lead)
    assert run.error < 2 * wiener_error(doppler, lead)
    assert 0.7 < run.over_stated < 1.3
    assert tracking.Pilot.MISSING not in run.verdicts[SETTLED:]  # No deep fade ends the lock.


def test_it_is_learnt_within_a_quarter_of_a_second():
    early = [Followed(clarke(6, seed)).errors[60:120].mean() for seed in range(3)]
    assert np.mean(early) < 2.5 * wiener_error(6, 6)


@pytest.mark.parametrize("offset, drift, most", [(40, 0, 0.025), (0, 10, 0.06), (100, 10, 0.06)])
def test_a_carrier_that_is_off_and_drifts_is_followed_between_the_frames_too(offset, drift, most):
    """The last carrier drifts past half the frame rate. Straight lines miss by 0.2 or more."""

    def channel(times):
        return clarke(5, times=times) * np.exp(2j * np.pi * (offset + drift / 2 * times) * times)

    run, between = Followed(channel(TIMES), share=0.5), channel(TIMES + DT / 2)
    assert np.mean(abs(run.predicted - between)[SETTLED:] ** 2) < most
    true_rates = np.angle(channel(TIMES + DT / 2 + 1e-5) / between) / 1e-5
    # The predicted rate is nearer the truth than the carrier's own exact rate is.
    by_carrier = np.median(abs(2 * np.pi * (offset + drift * TIMES) - true_rates)[SETTLED:])
    assert np.median(abs(run.rates - true_rates)[SETTLED:]) < by_carrier


@pytest.mark.parametrize("white, walk", [(0.03, 10), (3, 1000), (30, 10_000)])
def test_a_still_channel_with_a_wandering_clock_keeps_its_straight_lines(white, walk):
    rng = np.random.default_rng(2)
    rates = np.cumsum(rng.normal(0, np.sqrt(walk * DT), FRAMES))
    channel = np.exp(1j * np.cumsum(rates * DT + rng.normal(0, np.sqrt(white * DT), FRAMES)))
    run = Followed(channel)
    assert run.error < 1.02 * np.mean(abs(run.straight - channel)[SETTLED:] ** 2) + NOISE / 4
    assert abs(run.predicted[SETTLED:]) == pytest.approx(1, abs=0.05)
    assert 0.7 < run.over_stated < 1.3


@pytest.mark.parametrize("kind", ["lost", "corrupted"])
def test_gaps_are_bridged_and_the_stated_error_grows_in_them(kind):
    gaps = {frame for frame in range(50, FRAMES) if frame % 50 < 5}
    run = Followed(clarke(5), **{kind: gaps})
    errors, stated = (x[SETTLED:].reshape(-1, 50).mean(axis=0) for x in (run.errors, run.variances))
    assert stated[10] > 3 * stated[40] and 0.5 < errors[10] / stated[10] < 2
    assert errors[14:].mean() < 1.5 * wiener_error(5, 6)  # from the fourth pilot after a gap


def test_what_was_learnt_outlives_a_lock_whose_phase_and_carrier_are_new():
    rng, channel = np.random.default_rng(3), clarke(6)
    relocks = {frame: rng.uniform(-15, 15) for frame in range(SETTLED, FRAMES, 50)}
    for frame, offset in relocks.items():
        channel[frame : frame + 50] *= np.exp(2j * np.pi * (offset * TIMES[:50] + rng.random()))
    lost = {frame - back for frame in relocks for back in range(1, 13)}
    errors = Followed(channel, lost=lost, relocks=relocks).errors[SETTLED:].reshape(-1, 50)
    assert errors[:, 12:22].mean() < 2.5 * wiener_error(6, 6)  # from the seventh pilot of a lock


def test_a_step_of_the_phase_spoils_only_the_next_few_predictions():
    run = Followed(clarke(5) * np.exp(2j * (np.arange(FRAMES) // 100)))
    assert run.errors[SETTLED:].reshape(-1, 100)[:, 12:].mean() < 1.6 * wiener_error(5, 6)


def test_a_room_that_starts_to_move_is_learnt_and_one_that_stops_is_still_again():
    run = Followed(clarke(6, times=TIMES.clip(TIMES[300], TIMES[800])))
    assert run.errors[450:800].mean() < 2 * wiener_error(6, 6)
    assert run.errors[1100:].mean() < wiener_error(6, 6) / 3
