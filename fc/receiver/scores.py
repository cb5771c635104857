"""Scores two predictors of one channel against its pilots, to choose between them.

The magnitude and the phase are scored apart. A poor clock spoils only the phase, and a predictor
that works in the complex plane then shrinks its magnitude although the true one is well known. The
scores also calibrate the variance that each predictor states.
"""

import math

from testbed.compiled import Record, kernel, record

STRAIGHT, LEARNT = 0, 1  # the predictors: the trends' straight lines, and the learnt one
MAGNITUDE, PHASE = 0, 1  # the parts of a squared error: along the channel, and across it
MOST_AHEAD = 64  # frames; a longer lead is scored at this one
_MEMORY = 128.0  # frames
# The learnt predictor is used only while the other's error is this many times its own. The factor
# is higher by _DOUBT over the number of scores, so that a few lucky predictions do not decide.
_BETTER, _DOUBT = 1.15, 6.0

SCORES = record(
    frame=int,  # counts the frames
    guessed=(int, MOST_AHEAD),  # a ring of the frames that the `guesses` are for
    guesses=(float, (MOST_AHEAD, 2, 4)),  # by predictor: magnitude, phase, and each part's variance
    missed=(float, (2, 2)),  # [predictor, part]: a running sum of the squared errors
    stated=(float, (2, 2)),  # the same sum of the variances that were stated for them
    count=float,  # the same sum of ones
)


@kernel
def note_guess(
    s: Record, ahead: int, predictor: int, guess: tuple[float, float, float, float]
) -> None:
    """Keep a guess at the pilot `ahead` frames on: magnitude, phase, and each part's variance."""
    row = (s.frame + ahead) % MOST_AHEAD
    s.guessed[row] = s.frame + ahead
    for k in range(4):
        s.guesses[row, predictor, k] = guess[k]


@kernel
def void_guesses(s: Record) -> None:
    """Drop the guesses that are waiting, after a change that no predictor could have foreseen."""
    s.frame += MOST_AHEAD + 1


@kernel
def score(s: Record, magnitude: float, phase: float, noise: float) -> None:
    """Score the guesses at the current frame's pilot, whose own error has variance `noise`."""
    row = s.frame % MOST_AHEAD
    if s.guessed[row] != s.frame:
        return
    kept = 1 - 1 / _MEMORY
    s.count = s.count * kept + 1
    for predictor in (STRAIGHT, LEARNT):
        guess = s.guesses[row, predictor]
        # The error across the channel is taken at the pilot's magnitude, so that a predictor gains
        # nothing there by guessing a small one.
        errors = (magnitude - guess[0]) ** 2, 2 * magnitude**2 * (1 - math.cos(phase - guess[1]))
        for part in (MAGNITUDE, PHASE):
            s.missed[predictor, part] = s.missed[predictor, part] * kept + errors[part]
            s.stated[predictor, part] = (
                s.stated[predictor, part] * kept + guess[2 + part] + noise / 2
            )


@kernel
def is_learnt_better(s: Record, part: int) -> bool:
    """Whether the learnt predictor has lately been clearly the better one for this `part`."""
    return s.count > 0 and s.missed[STRAIGHT, part] > s.missed[LEARNT, part] * (
        _BETTER + _DOUBT / s.count
    )


@kernel
def calibration(s: Record, predictor: int, part: int) -> float:
    """The factor by which a predictor's squared errors have exceeded the variances it stated."""
    if not s.count:
        return 1.0
    # The factor starts at 1, as if a few guesses had had just the stated error.
    prior = _DOUBT * s.stated[predictor, part] / s.count
    return (s.missed[predictor, part] + prior) / (s.stated[predictor, part] + prior)
