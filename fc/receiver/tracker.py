"""Follows one node's channel from its pilots: phase, magnitude, timing, and their noise.

A channel is what arrives, in ADC counts, when the node sends 1. Its time is the middle of the
frame's pilots. Each of the three quantities has a Kalman filter for a straight line, called a
trend. `fc.receiver.extrapolation` predicts the channel from them.
"""

import cmath
import math
from enum import IntEnum

import numpy as np

from fc.receiver import predictor, scores
from fc.receiver.extrapolation import store_guesses
from fc.receiver.scores import MAGNITUDE
from fc.receiver.trend import TREND, correct, predict, start_trend
from testbed.compiled import Record, Table, kernel, record
from testbed.frame import IF, Layout

_TAU = 2 * math.pi
_ASSUMED_ALLAN = 1e-9  # the crystals' Allan deviation at 0.1 s, until the true one is learnt
# A squared innovation of this many variances counts as a jump of the channel. Noise gives one about
# once in a million frames.
_JUMP = 25.0
# A pilot whose squared error is below `_SMALL_MISS` never counts as a jump, however strong it is,
# because the model of a channel is never exact. The unit is rad^2 for the phase, and a share of the
# power for the magnitude.
_SMALL_MISS = 0.01
_GONE = 0.6  # A pilot that jumps to under this share of its predicted magnitude is missing.
_SMOOTHING = 0.2  # the weight of the newest innovation in a running mean
# _DRIFT_DEVIATION is the standard deviation of the running mean of innovations that are white and
# have variance 1.
_DRIFT_DEVIATION = math.sqrt(_SMOOTHING / (2 - _SMOOTHING))
# A node's timing error of under this many samples never counts as a slip, because it lies well
# inside the guard at the ends of a slot.
_HARMLESS_OFFSET = 5.0
# How fast a channel's phase and magnitude wander is estimated again after each of the first
# `_QUICK_LEARNING` pilots.
_QUICK_LEARNING = 64
_LEARN_EVERY = 4  # the number of pilots between later estimates of how fast a channel wanders
_FIRST_FREQUENCY = 25.0  # rad/s: the least uncertainty of a node's frequency after its burst
# The steady rotation of a node's phase is fitted to about this many seconds of pilots.
_REFERENCE_MEMORY = 20.0
# A pilot counts as continuing the channel's straight line in the complex plane if it misses by
# under this share of the channel's last step.
_BEND = 0.5
# The process noise of a node's timing. The one number serves as its white noise in samples^2/s, and
# as its rate's random walk in samples^2/s^3.
_TIMING_WANDER = 0.05

# WANDER is the record of how fast a node's channel moves at random. It is learnt from the pilots,
# and is kept when the node loses its lock.
WANDER = record(
    white=float,  # rad^2 / s: white frequency noise of both crystals
    walk=float,  # rad^2 / s^3: random-walk frequency noise
    fading=float,  # 1 / s^3: the random walk of the magnitude's rate, as a share of `power`
    power=float,  # the channel's mean square
    pilots=int,  # the number of pilots that have been learnt from
)
TRACKER = record(
    phase=TREND,
    magnitude=TREND,  # the channel's magnitude in ADC counts
    timing=TREND,  # the node's sample at which the frame starts
    wander=WANDER,
    channel=complex,
    error=float,  # the variance of the error in the tracked complex channel
    # `reference` and `reference_rate` describe a straight line that is fitted to the phase. The
    # burst that set the node's carrier was off by a few hertz, which rotates the phase steadily.
    # That rotation is not the channel's own, so policies and logs get the channel with the line
    # taken out.
    reference=float,  # rad: the phase that the frequency error's steady rotation has added so far
    reference_rate=float,  # rad/s: the steady rotation that the node's frequency error causes
    off_line=float,  # rad: how far the phase now lies from the straight line that is fitted to it
    previous=complex,  # the last frame's channel, with the steady rotation taken out
    step=complex,  # how far the channel had moved in the last frame, without the steady rotation
    pilots=int,  # the number of pilots that have been taken in this lock
    first_ratio=float,  # the node's crystal over the fusion center's, as its burst showed it
    # `phase_drift` and `timing_drift` are running means of the normalised innovations of the phase
    # and of the timing.
    phase_drift=float,
    timing_drift=float,
    # `excess`, `runs` and `growth` are sums of normalised innovations since the wander was last
    # learnt. Each is near zero while the wander is right, and positive if the channel moves faster.
    excess=float,  # the sum of (normalised phase innovation^2 - 1)
    runs=float,  # the phase innovations' correlation with their running mean, as a sum
    growth=float,  # the sum of (normalised magnitude innovation^2 - 1)
    dt=float,  # a frame's duration in s
    length=float,  # samples in a frame
    radians=float,  # rad/s: the angular frequency of the carrier
    lead=int,  # how many frames ahead the commands aim, which is where predictions are scored
    predictor=predictor.PREDICTOR,
    scores=scores.SCORES,
)


class Pilot(IntEnum):
    """How a pilot compares with its prediction."""

    AS_PREDICTED = 0
    JUMPED = 1  # The channel has changed abruptly.
    MISSING = 2  # The pilot is far weaker than predicted.


def prepare_trackers(trackers: Table, layout: Layout) -> None:
    """Initialise the nodes' `trackers` with the frame's constants, and with the phase noise and
    fading that are assumed until they are learnt.
    """
    pair = (_TAU * layout.air.carrier * _ASSUMED_ALLAN) ** 2
    trackers["wander"] = (pair * 0.1, pair * 30, 10.0, 0.0, 0)
    trackers["dt"], trackers["length"] = layout.duration, layout.length
    trackers["lead"], trackers["scores"]["calibration"] = layout.lead, 1.0
    trackers["radians"] = _TAU * (layout.air.carrier + IF * layout.air.sample_rate)


@kernel
def start_tracking(
    t: Record, pilot: complex, noise: float, start: float, ratio: float, deviation: float
) -> None:
    """Start a lock from its first pilot, whose error has variance `noise`.

    `start` is the node's sample at which the frame starts, `ratio` its crystal over the fusion
    center's, and `deviation` the standard deviation of its frequency in rad/s.
    """
    magnitude, wander = abs(pilot), t.wander
    wander.power = wander.power or magnitude**2 + noise
    rate_variance = _FIRST_FREQUENCY**2 + (2 * deviation) ** 2 + 300 * wander.white
    start_trend(t.phase, cmath.phase(pilot), noise / (2 * magnitude**2 + noise), rate_variance)
    start_trend(t.magnitude, magnitude, noise / 2, wander.power * wander.fading * 0.1)
    start_trend(t.timing, start, 4.0, (2e-6 * t.length / t.dt) ** 2)
    # A node that rejoins has a slightly different carrier from its new burst, so the predictor is
    # retuned.
    if t.first_ratio:
        predictor.retune(t.predictor, (t.first_ratio / ratio - 1) * t.radians * t.dt)
    predictor.restart(t.predictor)
    predictor.take_clean(t.predictor, pilot, noise, 0.0)
    scores.void_guesses(t.scores)
    t.pilots, t.first_ratio = 1, ratio
    t.reference = t.reference_rate = t.off_line = 0.0
    t.phase_drift = t.timing_drift = t.excess = t.runs = t.growth = 0.0
    _publish(t)
    t.previous, t.step = t.channel, 0j


@kernel
def crystal_ratio(t: Record) -> float:
    """Give the node's clock frequency over the fusion center's, as the carrier shows it."""
    return t.first_ratio * (1 + t.phase.rate / t.radians)


@kernel
def sample_ratio(t: Record) -> float:
    """Give the node's sample rate over the fusion center's.

    It is the ratio of their crystals, plus the small error that the rounding in their PLLs adds.
    """
    return crystal_ratio(t) + t.timing.rate * t.dt / t.length


@kernel
def advance_tracker(t: Record) -> None:
    """Predict the channel and the timing for the next frame."""
    store_guesses(t)
    t.scores.frame += 1
    predictor.advance_predictor(t.predictor)
    wander = t.wander
    fading, steady = wander.fading * wander.power, t.channel * cmath.rect(1.0, -t.reference)
    t.previous, t.step = steady, steady - t.previous
    # Fading adds to the process noise of the phase, because it moves the phase as well as the
    # magnitude, and fastest in a deep fade.
    turning = fading / (t.magnitude.value**2 + 0.01 * wander.power)
    # The phase's rate is allowed to change by `change` in this frame. A channel that passes near
    # zero on a straight line keeps its power times its phase's rate constant, so that rate rises
    # steeply on the way into a fade, and falls on the way out.
    growth = t.magnitude.rate * t.dt / (t.magnitude.value + abs(t.magnitude.rate * t.dt) + 1e-30)
    change = 2 * growth * (t.phase.rate - t.reference_rate)
    predict(t.phase, t.dt, wander.white, wander.walk + turning + change**2 / t.dt)
    t.reference = _wrapped(t.reference + t.reference_rate * t.dt)
    t.off_line += (t.phase.rate - t.reference_rate) * t.dt
    predict(t.magnitude, t.dt, 0.0, fading)
    t.timing.value += t.length * crystal_ratio(t)
    predict(t.timing, t.dt, _TIMING_WANDER, _TIMING_WANDER)
    _publish(t)


@kernel
def take_pilot(t: Record, pilot: complex, noise: float, gate: float, learn: bool) -> Pilot:
    """Update a node's tracker with this frame's pilot, whose error has the variance `noise`, and
    give how the pilot compared with its prediction.

    `gate` scales the threshold for a jump. `learn` is False if the frame is corrupted.
    """
    verdict = _update_trends(t, pilot, noise, gate, learn)
    if verdict == Pilot.MISSING:
        return verdict
    if t.scores.use_learnt[MAGNITUDE]:  # The channel is fading if the learnt predictor is in use.
        # Whole cycles a frame are removed from the phase's rate, because a phase that swings
        # through a deep fade can leave that rate a cycle a frame too high. The pilots cannot show
        # that error, but a node that pre-compensates at such a rate loses its lock.
        turns = np.rint((t.phase.rate * t.dt - t.predictor.centre) / _TAU)
        t.phase.rate -= turns * _TAU / t.dt
    if not learn:
        predictor.take_corrupted(t.predictor, pilot, noise)
    elif predictor.take_clean(t.predictor, pilot, noise, t.phase.rate * t.dt):
        scores.score(t.scores, abs(pilot), cmath.phase(pilot), noise)
    else:
        scores.void_guesses(t.scores)
    return verdict


@kernel
def _update_trends(t: Record, pilot: complex, noise: float, gate: float, learn: bool) -> Pilot:
    """Update the Kalman filters of the channel's phase and magnitude with a pilot, and give how the
    pilot compared with its prediction.
    """
    t.pilots += 1
    phase, magnitude, heard, angle = t.phase, t.magnitude, abs(pilot), cmath.phase(pilot)
    phase_noise = noise / (2 * heard * magnitude.value + noise / 2)
    turn = _wrapped(angle - phase.value)
    phase_total, magnitude_total = phase.variance + phase_noise, magnitude.variance + noise / 2
    phase_jumped = turn * turn > _JUMP * gate * phase_total + _SMALL_MISS
    magnitude_limit = _JUMP * gate * magnitude_total + _SMALL_MISS * magnitude.value**2
    magnitude_jumped = (heard - magnitude.value) ** 2 > magnitude_limit
    if (phase_jumped or magnitude_jumped) and _follow_fade(t, pilot, noise):
        # The estimate of the fading's speed is raised, because the channel fades faster than was
        # assumed.
        t.growth += 8.0 * learn
        return Pilot.AS_PREDICTED
    if magnitude_jumped and heard < _GONE * magnitude.value:
        return Pilot.MISSING
    # After a jump of the phase, the filter forgets the old phase, and allows that the frequency may
    # have changed too.
    if phase_jumped:
        phase.variance += 10.0
        phase.rate_variance += (0.3 * turn / t.dt) ** 2
    predicted = phase.value
    correct(phase, turn, phase_noise)
    _fit_reference(t, 0.0 if phase_jumped else phase.value - predicted)
    phase.value = _wrapped(phase.value)

    growth = heard * math.cos(angle - phase.value) - magnitude.value
    if learn:
        _learn(t, turn / math.sqrt(phase_total), phase_total, growth * growth / magnitude_total)
    if magnitude_jumped:
        magnitude.variance += heard**2 + magnitude.value**2
    correct(magnitude, growth, noise / 2)
    _publish(t)
    return Pilot.JUMPED if phase_jumped or magnitude_jumped else Pilot.AS_PREDICTED


@kernel
def _follow_fade(t: Record, pilot: complex, noise: float) -> bool:
    """Check whether a pilot far from its prediction is explained by a deep fade. If so, restart the
    phase and magnitude filters from it, and give True.

    Where a fading channel passes near zero, its phase swings by half a cycle and its magnitude
    turns from falling to rising, which looks like a jump. In the complex plane the channel only
    keeps moving, on a straight line or as the learnt predictor expects.
    """
    steady = pilot * cmath.rect(1.0, -t.reference)
    miss, allowed = abs(steady - t.previous - t.step), _BEND * abs(t.step)
    is_straight = miss**2 <= allowed**2 + _SMALL_MISS * t.wander.power
    is_expected = t.scores.use_learnt[MAGNITUDE] and predictor.is_expected(t.predictor, pilot)
    if not (is_straight or is_expected):
        return False
    magnitude, unsure = abs(pilot), (miss**2 + 2 * noise) / t.dt**2
    across = magnitude**2 + noise
    moving = (steady - t.previous) / t.dt * steady.conjugate()
    start_trend(t.phase, cmath.phase(pilot), noise / across, unsure / across)
    start_trend(t.magnitude, magnitude, noise / 2, unsure)
    t.phase.rate = t.reference_rate + moving.imag / across
    t.magnitude.rate = moving.real / math.sqrt(across)
    _publish(t)
    return True


@kernel
def _fit_reference(t: Record, correction: float) -> None:
    """Update the straight line that is fitted to the channel's phase, by recursive least squares.

    `correction` is how far the latest pilot moved the phase, in rad.
    """
    n = min(t.pilots, _REFERENCE_MEMORY / t.dt)
    t.off_line += correction
    t.reference_rate += 6 / (n * (n + 1)) * t.off_line / t.dt
    t.off_line *= 1 - 2 * (2 * n - 1) / (n * (n + 1))


@kernel
def take_timing(t: Record, start: float, noise: float, gate: float) -> bool:
    """Update a node's timing with `start`, the measured sample of the node at which this frame
    began. Gives False if the timing has slipped."""
    innovation, total = start - t.timing.value, t.timing.variance + noise
    t.timing_drift += _SMOOTHING * (innovation / math.sqrt(total) - t.timing_drift)
    correct(t.timing, innovation, noise)
    steady = t.timing_drift**2 < _JUMP * 2 * gate * _DRIFT_DEVIATION**2
    return steady or abs(innovation) < _HARMLESS_OFFSET


@kernel
def _publish(t: Record) -> None:
    """Set the tracker's complex `channel`, and the variance of its `error`, from the filters of the
    magnitude and the phase.
    """
    magnitude = t.magnitude
    # A negative magnitude means that the channel has gone through zero, so its phase turns by pi.
    if magnitude.value < 0:
        magnitude.value, magnitude.rate = -magnitude.value, -magnitude.rate
        t.phase.value += math.pi
    t.channel = cmath.rect(magnitude.value, t.phase.value)
    # The phase's variance counts as 2 at most, because even a random phase gives an error of only
    # twice the channel's power.
    t.error = magnitude.variance + magnitude.value**2 * min(t.phase.variance, 2.0)


@kernel
def _learn(t: Record, turn: float, total: float, growth_squared: float) -> None:
    """Learn how fast the channel moves, from the normalised innovations of phase and magnitude.

    `total` is the variance that `turn` was normalised by. White frequency noise makes the phase's
    innovations large, and a wandering frequency gives them runs of the same sign.
    """
    wander = t.wander
    wander.pilots += 1
    # The innovation is limited, so that one jump of the phase is not taken for a poor clock.
    turn = min(max(turn, -3.0), 3.0)
    t.excess += turn * turn - 1
    t.runs += turn * t.phase_drift / _DRIFT_DEVIATION
    t.growth += min(growth_squared, 9.0) - 1
    t.phase_drift += _SMOOTHING * (turn - t.phase_drift)
    if wander.pilots > _QUICK_LEARNING and wander.pilots % _LEARN_EVERY:
        return
    step = 8 / (16 + wander.pilots)
    slow = max(0.02, step)
    share = min(1.0, 0.05 + 2 * wander.white * t.dt / total)
    wander.white = _scaled(wander.white, slow * share * t.excess, 1e-4, 500.0)
    wander.walk = _scaled(wander.walk, 2 * slow * (t.runs + 0.1 * t.excess), 0.03, 1e7)
    wander.fading = _scaled(wander.fading, max(0.05, step) * t.growth, 0.01, 1e8)
    weight = max(_LEARN_EVERY * t.dt, 1 / wander.pilots)
    wander.power += min(weight, 1.0) * (t.magnitude.value**2 - wander.power)
    t.excess = t.runs = t.growth = 0.0


@kernel
def _scaled(value: float, nepers: float, least: float, most: float) -> float:
    """`value` times exp(`nepers`), changed by a factor of e at most, and kept within its bounds."""
    return min(max(value * math.exp(min(max(nepers, -1.0), 1.0)), least), most)


@kernel
def _wrapped(angle: float) -> float:
    return angle - _TAU * np.rint(angle / _TAU)
