"""Predicts a tracked channel, for the frame in which a command will reach the air.

A channel is predicted by its trends, or by the learnt predictor if that has done better. Each
function takes a record of `fc.receiver.tracker.TRACKER`.
"""

import cmath
import math

from fc.receiver import predictor, scores
from fc.receiver.scores import LEARNT, MAGNITUDE, PHASE, STRAIGHT, Guess
from fc.receiver.trend import variance_ahead
from testbed.compiled import Record, kernel


@kernel
def predict_channel(t: Record, ahead: float) -> tuple[float, float, float, float]:
    """Predict the channel `ahead` seconds after the current frame's pilots.

    Gives its magnitude in ADC counts, its phase in rad, the phase's rate in rad/s, and the variance
    of the complex prediction's error in counts^2.
    """
    magnitude, phase, along, across = _trend_guess(t, ahead)
    rate, calibration, use_learnt = t.phase.rate, t.scores.calibration, t.scores.use_learnt
    along *= calibration[STRAIGHT, MAGNITUDE]
    across *= calibration[STRAIGHT, PHASE]
    if use_learnt[MAGNITUDE] or use_learnt[PHASE]:
        guess, learnt_rate = _learnt_guess(t, ahead)
        if use_learnt[MAGNITUDE] and guess[0] > 0:
            magnitude, along = guess[0], guess[2] * calibration[LEARNT, MAGNITUDE]
        if use_learnt[PHASE] and guess[0] > 0:
            phase, rate, across = guess[1], learnt_rate, guess[3] * calibration[LEARNT, PHASE]
    return magnitude, phase, rate, along + across


@kernel
def _trend_guess(t: Record, ahead: float) -> Guess:
    """Predict the channel `ahead` seconds on by straight-line extrapolation.

    Gives its magnitude and phase, and the variances of the error along the channel and across it.
    """
    phase, magnitude, wander = t.phase, t.magnitude, t.wander
    predicted = max(magnitude.value + magnitude.rate * ahead, magnitude.value / 2)
    along = variance_ahead(magnitude, ahead, 0.0, wander.fading * wander.power)
    turned = variance_ahead(phase, ahead, wander.white, wander.walk)
    # Fading also adds to the error across the channel's direction, because it moves a channel as
    # far across as along.
    moved = wander.fading * wander.power * ahead**3 / 3
    across = 2 * (1 - math.exp(-turned / 2)) * predicted**2 + moved
    return predicted, phase.value + phase.rate * ahead, along, across


@kernel
def _learnt_guess(t: Record, ahead: float) -> tuple[Guess, float]:
    """Predict the channel `ahead` seconds on with the learnt linear predictor.

    Gives a Guess (magnitude, phase and their errors) and the phase's rate in rad/s, or zeros if
    there is no prediction.
    """
    channel, turn, variance = predictor.extrapolate(t.predictor, ahead / t.dt)
    if variance == math.inf:
        return (0.0, 0.0, 0.0, 0.0), 0.0
    # The pilot's noise is subtracted from the predictor's variance, because that variance is for a
    # measured pilot, and the channel itself has no noise.
    part = max(variance - t.predictor.noise, variance / 10) / 2
    # The predicted magnitude is kept at or above the standard deviation of its own error, because a
    # deeper fade cannot be known, and power would be wasted on inverting it.
    magnitude = max(abs(channel), math.sqrt(part))
    return (magnitude, cmath.phase(channel), part, part), turn / t.dt


@kernel
def store_guesses(t: Record) -> None:
    """Store both predictors' predictions for the frame that commands now aim at, to score them when
    that frame comes."""
    frames = min(max(t.lead, 1), scores.MOST_AHEAD)
    learnt = _learnt_guess(t, frames * t.dt)[0]
    if learnt[0] > 0:
        scores.note_guesses(t.scores, frames, _trend_guess(t, frames * t.dt), learnt)
