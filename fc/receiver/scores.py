"""Scores two predictors of one channel against its pilots, to choose between them.

The magnitude and the phase are scored apart. A poor clock spoils only the phase, and a predictor
that works in the complex plane then shrinks its magnitude although the true one is well known. The
scores also calibrate the variance that each predictor states.
"""

import math

from testbed.compiled import Record, kernel, record

STRAIGHT, LEARNT = 0, 1  # the two predictors: straight-line extrapolation, and the learnt one
MAGNITUDE, PHASE = 0, 1  # the parts of a squared error: along the channel, and across it
# Predictions are scored at most this many frames ahead, even if the commands aim further.
MOST_AHEAD = 64
_MEMORY = 128.0  # the number of frames over which the predictors' errors are averaged
# The learnt predictor is used only while straight-line extrapolation has `_BETTER` times its
# squared error. That factor is raised by `_DOUBT` over the number of scores, so that a few lucky
# predictions do not decide.
_BETTER, _DOUBT = 1.15, 6.0

# A Guess is a predicted magnitude and phase, and the variances of the error along the channel and
# across it.
Guess = tuple[float, float, float, float]

SCORES = record(
    frame=int,  # a counter that rises by one with each frame
    guessed=(int, MOST_AHEAD),  # a ring buffer of the frames that the stored predictions are for
    guesses=(float, (MOST_AHEAD, 2, 4)),  # each predictor's prediction (a Guess) for those frames
    missed=(float, (2, 2)),  # [predictor, part]: a running sum of the squared errors
    stated=(float, (2, 2)),  # [predictor, part]: a running sum of the predicted variances
    count=float,  # the number of scored pilots, with older ones weighted down as in the sums
    # `calibration` [predictor, part] is the measured error variance over the variance that the
    # predictor stated. It starts at 1.
    calibration=(float, (2, 2)),
    use_learnt=(int, 2),  # for magnitude and phase: 1 if the learnt predictor is clearly better
)


@kernel
def note_guesses(s: Record, ahead: int, straight: Guess, learnt: Guess) -> None:
    """Store both predictors' predictions of the pilot that comes `ahead` frames after this one, to
    score them when it comes."""
    row = (s.frame + ahead) % MOST_AHEAD
    s.guessed[row] = s.frame + ahead
    for k in range(4):
        s.guesses[row, STRAIGHT, k], s.guesses[row, LEARNT, k] = straight[k], learnt[k]


@kernel
def void_guesses(s: Record) -> None:
    """Discard the stored predictions that have not been scored yet.

    Call this after a change of the channel that no predictor could have foreseen.
    """
    s.frame += MOST_AHEAD + 1


@kernel
def score(s: Record, magnitude: float, phase: float, noise: float) -> None:
    """Score both predictors' stored predictions of the current frame against its pilot, and choose
    the better predictor.

    The pilot has this `magnitude` and `phase`, and an error of variance `noise`.
    """
    row = s.frame % MOST_AHEAD
    if s.guessed[row] != s.frame:
        return
    kept = 1 - 1 / _MEMORY
    s.count = s.count * kept + 1
    doubt = _DOUBT / s.count
    for part in (MAGNITUDE, PHASE):
        for predictor in (STRAIGHT, LEARNT):
            guess = s.guesses[row, predictor]
            error = (magnitude - guess[0]) ** 2
            if part == PHASE:
                # The phase error is weighted by the pilot's magnitude and not the predicted one, so
                # that predicting a small magnitude cannot improve the score.
                error = 2 * magnitude**2 * (1 - math.cos(phase - guess[1]))
            missed = s.missed[predictor, part] * kept + error
            stated = s.stated[predictor, part] * kept + guess[2 + part] + noise / 2
            s.missed[predictor, part], s.stated[predictor, part] = missed, stated
            s.calibration[predictor, part] = (missed / stated + doubt) / (1 + doubt)
        s.use_learnt[part] = s.missed[STRAIGHT, part] > (_BETTER + doubt) * s.missed[LEARNT, part]
