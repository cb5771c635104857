"""A linear predictor of one fading channel, which is learnt from the channel's own pilots.

Each pilot is modelled as a weighted sum of the ORDER pilots before it, plus an innovation: an
autoregressive process. The weights are fitted by least squares to the recent pilots. A Kalman
filter on that model fills in the pilots that were lost or corrupted, and the model is run forward
to predict any number of frames ahead. Channels are in ADC counts, and times in frames.
"""

import cmath
import math

import numpy as np

from testbed.arrays import Complex
from testbed.compiled import Record, kernel, record

ORDER = 16
_SPAN = ORDER + 1  # the length of a window: one pilot, and those that it is predicted from
_MEMORY = 200.0  # the predictor's weights are fitted to about this many past frames
# The predictor's weights are refitted after each of the first `_QUICK_FITS` windows of pilots.
_QUICK_FITS = 32
# After its first fits, the predictor is refitted once in this many windows of pilots.
_FIT_EVERY = 8
# The fit of the predictor's weights is regularised as if one window of pilots held white noise with
# this share of the channel's power.
_RIDGE = 3e-4
_JUMP = 25.0  # A squared innovation of this many times its variance shows an abrupt change.
# A pilot far from its prediction counts as an abrupt change of the channel only if `_CALM` pilots
# have passed since the last such change. If it comes sooner, the channel has just begun to move
# faster.
_CALM = 20
_LEAST_PILOTS = 3  # the fewest pilots since an abrupt change from which a channel is predicted

PREDICTOR = record(
    history=(complex, _SPAN),  # the latest pilots, newest first; estimates for missing ones
    covariance=(complex, (ORDER, ORDER)),  # the covariance of the errors in `history`
    # Only the first `unsure` rows and columns of `covariance` are in use. The rest count as zero.
    unsure=int,
    clean=int,  # how many of the newest entries of `history` are uncorrupted pilots
    waiting=bool,  # whether the current frame has had no uncorrupted pilot yet
    pilots=int,  # the number of uncorrupted pilots since the predictor was last restarted
    # `centre` is the mean rotation of the channel, mostly from the carrier's frequency error. It is
    # taken out of each window of pilots, so that the learnt weights stay valid when that error
    # drifts.
    centre=float,  # the channel's mean rotation, in rad a frame
    centre_weight=float,  # the summed power of the pilots over which that rotation is averaged
    # `products` is the lower triangle of the mean outer product of the windows of pilots.
    products=(complex, (_SPAN, _SPAN)),
    windows=int,  # the number of windows of pilots that have been learnt from
    weights=(complex, ORDER),  # the weights on `history` that predict the next pilot
    residual=float,  # the variance of the error in predicting a pilot one frame ahead
    noise=float,  # the variance of the noise on an uncorrupted pilot
)


@kernel
def restart(p: Record) -> None:
    """Forget the latest pilots, but keep what has been learnt about how the channel moves."""
    p.unsure, p.clean, p.pilots = ORDER, 0, 0
    for i in range(ORDER):
        p.history[i] = 0
        for j in range(i + 1):
            product = _symmetric(p, i, j) * cmath.rect(1.0, p.centre * (j - i))
            p.covariance[i, j], p.covariance[j, i] = product, product.conjugate()
        p.covariance[i, i] += p.noise


@kernel
def retune(p: Record, shift: float) -> None:
    """Adapt the predictor to a new carrier frequency, which rotates the channel by `shift` rad a
    frame more than the old one did.
    """
    # A mean rotation of over 1 rad a frame is reset to zero. It must be out of date, because the
    # frequency error of a node that has just locked is near zero.
    if abs(p.centre + shift) > 1:
        shift, p.centre_weight = -p.centre, 0.0
    p.centre += shift
    for k in range(ORDER):
        p.weights[k] *= cmath.rect(1.0, shift * (k + 1))


@kernel
def advance_predictor(p: Record) -> None:
    """Move the linear predictor on by one frame.

    The newest entry of `history` then holds the prediction of that frame's pilot.
    """
    history, weights, covariance, unsure = p.history, p.weights, p.covariance, p.unsure
    if p.waiting:
        p.clean = 0
    p.waiting, newest = True, 0j
    for k in range(ORDER - 1, -1, -1):
        newest += weights[k] * history[k]
        history[k + 1] = history[k]
    history[0] = newest

    variance = p.residual
    for j in range(unsure - 1, -1, -1):
        shared = 0j
        for k in range(unsure):
            shared += weights[k] * covariance[k, j]
        variance += (shared * weights[j].conjugate()).real
        # The covariance is shifted one place to the right and down, to make room for a first row
        # that belongs to the new prediction.
        if j + 1 < ORDER:
            covariance[0, j + 1] = shared
            for k in range(min(unsure, ORDER - 1)):
                covariance[k + 1, j + 1] = covariance[k, j]
    p.unsure = min(unsure + 1, ORDER)
    for j in range(1, p.unsure):
        covariance[j, 0] = covariance[0, j].conjugate()
    covariance[0, 0] = max(variance, p.residual)
    # The predictor is restarted once a gap in the pilots has raised its error above twice the
    # channel's power, because such a prediction is worse than none.
    if p.windows and not p.clean and variance > 2 * _power(p):
        restart(p)


@kernel
def is_expected(p: Record, pilot: complex) -> bool:
    """Whether the current frame's pilot lies as near its prediction as the model says it should."""
    if p.pilots < _LEAST_PILOTS:
        return False
    predicted = p.history[0]
    # The allowed error grows with the predicted power, because a clock's phase noise moves a strong
    # channel further than a weak one.
    strength = max(1.0, _square(predicted) / _power(p))
    return _square(pilot - predicted) <= _JUMP * strength * p.covariance[0, 0].real


@kernel
def take_corrupted(p: Record, pilot: complex, noise: float) -> None:
    """Update the predictor with a pilot from a corrupted frame, whose error has the variance
    `noise`. The weights learn nothing from it."""
    _correct(p, pilot, noise)


@kernel
def take_clean(p: Record, pilot: complex, noise: float, turn: float) -> bool:
    """Update the predictor and its weights with an uncorrupted pilot, whose error has the variance
    `noise`.

    `turn` is the rate of the channel's phase, in rad a frame. Gives False if the channel has
    changed abruptly, which makes the earlier predictions void.
    """
    smooth = p.pilots < _CALM or not p.windows or is_expected(p, pilot)
    p.noise = noise
    if not smooth:
        restart(p)
    p.pilots, p.clean, p.waiting = p.pilots + 1, p.clean + 1, False
    if p.pilots >= _LEAST_PILOTS:
        p.centre_weight = p.centre_weight * (1 - 1 / _MEMORY) + _square(pilot) + noise
        p.centre += _square(pilot) / p.centre_weight * (turn - p.centre)
    innovation = pilot - p.history[0]
    _correct(p, pilot, 0.0)
    if p.clean >= ORDER:
        p.unsure = 0
    if p.clean >= _SPAN:
        _learn(p, innovation)
    return smooth


@kernel
def extrapolate(p: Record, frames: float) -> tuple[complex, float, float]:
    """Predict the pilot that comes `frames` after the current one, which need not be whole.

    Gives the channel, the rate of its phase in rad a frame, and the variance of its error. The
    variance is infinite if there is no prediction.
    """
    if not p.windows or p.pilots < _LEAST_PILOTS:
        return 0j, 0.0, math.inf
    whole = max(int(frames), 0)
    taps = np.zeros(ORDER, np.complex128)  # the weight of each entry of `history` in the prediction
    taps[0], innovations = 1, 0.0
    for _ in range(whole):
        innovations += _one_further(p, taps)
    early, early_variance = _apply(p, taps, innovations)
    innovations += _one_further(p, taps)
    late, late_variance = _apply(p, taps, innovations)

    # The prediction for a fraction of a frame is interpolated linearly between two whole frames,
    # after the channel's steady rotation is taken out.
    share, step = frames - whole, late * cmath.rect(1.0, -p.centre) - early
    channel = early + share * step
    variance = early_variance + share * (late_variance - early_variance)
    # An implausibly large prediction is discarded, because a poorly fitted predictor can be
    # unstable.
    if not variance + _square(channel) < _JUMP * _power(p):
        return 0j, 0.0, math.inf
    # The phase's rate is damped where the channel is small beside its step or its error, because
    # the phase of a channel that may be passing through zero cannot be followed.
    turn = (step * channel.conjugate()).imag / (_square(channel) + _square(step) + variance)
    return channel * cmath.rect(1.0, p.centre * share), p.centre + turn, variance


@kernel
def _one_further(p: Record, taps: Complex) -> float:
    """Change the prediction weights `taps` [ORDER] in place, so that they predict one frame further
    ahead.

    Gives the error variance that the extra frame adds.
    """
    first = taps[0]
    for k in range(ORDER - 1):
        taps[k] = taps[k + 1] + first * p.weights[k]
    taps[-1] = first * p.weights[-1]
    return _square(first) * p.residual


@kernel
def _apply(p: Record, taps: Complex, innovations: float) -> tuple[complex, float]:
    """Give the channel that the weights `taps` [ORDER] predict from the past pilots, and the
    variance of its error.

    `innovations` is the part of that variance that the coming frames add.
    """
    channel, variance = 0j, 0.0
    for k in range(ORDER):
        channel += taps[k] * p.history[k]
    for i in range(p.unsure):
        for j in range(p.unsure):
            variance += (taps[i] * p.covariance[i, j] * taps[j].conjugate()).real
    return channel, innovations + max(variance, 0.0)


@kernel
def _correct(p: Record, pilot: complex, noise: float) -> None:
    """Do the Kalman update of `history` with a pilot whose error has the variance `noise`. That is
    0 for a clean pilot, whose noise is already part of the model."""
    history, covariance = p.history, p.covariance
    innovation, total = pilot - history[0], covariance[0, 0].real + noise
    # Until the predictor has a model, the pilot is stored as it is.
    if not (p.windows and total > 0):
        history[0] = pilot
        return
    # The covariance's first row is updated last, because the other rows need its old values.
    for i in range(p.unsure - 1, -1, -1):
        gain = covariance[i, 0] / total
        history[i] += gain * innovation
        for j in range(p.unsure):
            covariance[i, j] -= gain * covariance[0, j]


@kernel
def _learn(p: Record, innovation: complex) -> None:
    """Add the latest window of pilots to the running correlation matrix, and now and then refit the
    predictor's weights.
    """
    p.windows += 1
    weight = 1 / min(p.windows, _MEMORY)
    window, phasor, turn = np.empty(_SPAN, np.complex128), 1 + 0j, cmath.rect(1.0, p.centre)
    for i in range(_SPAN):
        window[i], phasor = p.history[i] * phasor, phasor * turn
        for j in range(i + 1):
            p.products[i, j] += weight * (window[i] * window[j].conjugate() - p.products[i, j])
    if p.windows <= _QUICK_FITS or p.windows % _FIT_EVERY == 0:
        _fit(p, weight * (_RIDGE * _power(p) + p.noise))
    # The variance of the prediction error is a running mean of the innovations, each measured
    # before its pilot entered the fit, so it is not biased low. The first innovation is replaced,
    # and the early ones are forgotten fast, because they came from no weights or poor ones.
    square = _square(innovation) if p.windows > 1 else _RIDGE * _power(p) + p.noise
    p.residual += min(3 * weight, 1.0) * (square - p.residual)


@kernel
def _fit(p: Record, ridge: float) -> None:
    """Fit the linear predictor's weights by solving the normal equations, with `ridge` added to the
    diagonal.

    The LDL factorisation starts from the oldest pilot.
    """
    # Only the lower triangle of the correlation matrix is filled in and used.
    matrix = np.empty((_SPAN, _SPAN), np.complex128)
    for i in range(_SPAN):
        for j in range(i + 1):
            matrix[i, j] = _symmetric(p, i, j)
        matrix[i, i] += ridge
    for k in range(ORDER, 1, -1):
        for i in range(1, k):
            factor = matrix[k, i].conjugate() * (1 / matrix[k, k].real)
            for j in range(i + 1):
                matrix[i, j] -= factor * matrix[k, j]
    weights = p.weights
    for k in range(1, _SPAN):
        rest = matrix[k, 0].conjugate()
        for j in range(1, k):
            rest -= weights[j - 1] * matrix[k, j].conjugate()
        weights[k - 1] = rest * (1 / matrix[k, k].real)
    phasor = turn = cmath.rect(1.0, p.centre)
    for k in range(ORDER):
        weights[k], phasor = weights[k] * phasor, phasor * turn


@kernel
def _symmetric(p: Record, i: int, j: int) -> complex:
    """Give the entry (i, j), for i >= j, of the pilots' forward-backward averaged correlation
    matrix.

    A stationary channel that is conjugated and run backwards has the same statistics, so each
    window of pilots can be learnt from twice.
    """
    return 0.5 * (p.products[i, j] + p.products[ORDER - j, ORDER - i])


@kernel
def _power(p: Record) -> float:
    """The mean square of the pilots that have been learnt from."""
    return 0.5 * (p.products[0, 0].real + p.products[ORDER, ORDER].real)


@kernel
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
