"""Follows one node's channel from its pilots: phase, size, timing, and how noisy each is.

Channels are in ADC counts for a unit sent, and refer to the middle of the pilots.
"""

import cmath
import math
from enum import IntEnum

import numpy as np

from fc.receiver.trend import TREND, correct, predict, start_trend
from testbed.compiled import Record, Table, kernel, record
from testbed.frame import IF, Layout

_TAU = 2 * math.pi
_ASSUMED_ALLAN = 1e-9  # at 0.1 s; only a starting point
_JUMP = 25.0  # squared deviations: noise alone gets there in under one frame in a million
_SMALL_MISS = 0.01  # rad^2, or of the power: the model is never better than this, so it is no jump
_GONE = 0.6  # of the predicted size: a pilot that jumps below this is missing, and not faded
_SMOOTHING = 0.2  # of the running means of innovations
_DRIFT_DEVIATION = math.sqrt(_SMOOTHING / (2 - _SMOOTHING))  # of such a mean
_HARMLESS_LATENESS = 5.0  # samples: well inside any guard, so never a slip
_QUICK_LEARNING = 64  # pilots that are each learnt from at once
_LEARN_EVERY = 4  # pilots, after those
_FIRST_FREQUENCY = 25.0  # rad/s: the least uncertainty after a burst
_TIMING_WANDER = 0.05  # samples^2 / s, and samples^2 / s^3

# How fast a node's channel moves. It is learnt from the pilots, and outlives a lock.
WANDER = record(
    white=float,  # rad^2 / s: white frequency noise of both crystals
    walk=float,  # rad^2 / s^3: random-walk frequency noise
    fading=float,  # 1 / s^3: the same for the size, over `power`
    power=float,  # the channel's mean square
    pilots=int,
)
TRACKER = record(
    phase=TREND,
    size=TREND,
    timing=TREND,  # the node's sample at which the frame starts
    wander=WANDER,
    channel=complex,
    error=float,  # the channel's variance
    pilots=int,  # that it has taken in this lock
    first_ratio=float,
    phase_drift=float,  # running means of the innovations, over their deviations
    timing_drift=float,
    spread=float,  # sums since the wander was last learnt
    runs=float,
    growth=float,
    dt=float,  # s in a frame
    length=float,  # samples in a frame
    radians=float,  # that the carrier turns in a second
)


class Pilot(IntEnum):
    AS_PREDICTED = 0
    JUMPED = 1  # the channel is somewhere else
    MISSING = 2  # it has all but gone


def prepare_trackers(trackers: Table, layout: Layout) -> None:
    """Fill in the frame's constants, and the wander that is assumed at first."""
    pair = (_TAU * layout.air.carrier * _ASSUMED_ALLAN) ** 2
    trackers["wander"] = (pair * 0.1, pair * 30, 10.0, 0.0, 0)
    trackers["dt"], trackers["length"] = layout.duration, layout.length
    trackers["radians"] = _TAU * (layout.air.carrier + IF * layout.air.sample_rate)


@kernel
def start_tracking(
    t: Record, pilot: complex, noise: float, start: float, ratio: float, spread: float
) -> None:
    """From a first pilot, the node's timing, and the deviation of its frequency in rad/s."""
    size, wander = abs(pilot), t.wander
    wander.power = wander.power or size**2 + noise
    rate_variance = _FIRST_FREQUENCY**2 + (2 * spread) ** 2 + 300 * wander.white
    start_trend(t.phase, cmath.phase(pilot), noise / (2 * size**2 + noise), rate_variance)
    start_trend(t.size, size, noise / 2, wander.power * wander.fading * 0.1)
    start_trend(t.timing, start, 4.0, (2e-6 * t.length / t.dt) ** 2)
    t.pilots, t.first_ratio = 1, ratio
    t.phase_drift = t.timing_drift = t.spread = t.runs = t.growth = 0.0
    _publish(t)


@kernel
def crystal_ratio(t: Record) -> float:
    """The node's crystal over the fusion center's, as the carrier shows it."""
    return t.first_ratio * (1 + t.phase.rate / t.radians)


@kernel
def sample_ratio(t: Record) -> float:
    """Node samples for one of the fusion center's. The PLLs' rounding adds to the crystals'."""
    return crystal_ratio(t) + t.timing.rate * t.dt / t.length


@kernel
def advance_tracker(t: Record) -> None:
    """Move on by one frame."""
    wander = t.wander
    fading = wander.fading * wander.power
    # Fading turns the phase as it moves the size, and the more so in a fade.
    turning = fading / (t.size.value**2 + 0.01 * wander.power)
    predict(t.phase, t.dt, wander.white, wander.walk + turning)
    predict(t.size, t.dt, 0.0, fading)
    t.timing.value += t.length * crystal_ratio(t)
    predict(t.timing, t.dt, _TIMING_WANDER, _TIMING_WANDER)
    _publish(t)


@kernel
def take_pilot(t: Record, pilot: complex, noise: float, gate: float, learn: bool) -> Pilot:
    """Take this frame's pilot, whose error has variance `noise`."""
    t.pilots += 1
    phase, size, heard, angle = t.phase, t.size, abs(pilot), cmath.phase(pilot)
    phase_noise = noise / (2 * heard * size.value + noise / 2)
    turn = _wrapped(angle - phase.value)
    phase_total, size_total = phase.variance + phase_noise, size.variance + noise / 2
    turned = turn * turn > _JUMP * gate * phase_total + _SMALL_MISS
    resized = (heard - size.value) ** 2 > _JUMP * gate * size_total + _SMALL_MISS * size.value**2
    if resized and heard < _GONE * size.value:
        return Pilot.MISSING
    if turned:  # forget the phase, and allow that the frequency may have stepped
        phase.variance += 10.0
        phase.rate_variance += (0.3 * turn / t.dt) ** 2
    correct(phase, turn, phase_noise)
    phase.value = _wrapped(phase.value)

    growth = heard * math.cos(angle - phase.value) - size.value
    if learn:
        _learn(t, turn / math.sqrt(phase_total), phase_total, growth * growth / size_total)
    if resized:
        size.variance += heard**2 + size.value**2
    correct(size, growth, noise / 2)
    _publish(t)
    return Pilot.JUMPED if turned or resized else Pilot.AS_PREDICTED


@kernel
def take_timing(t: Record, start: float, noise: float, gate: float) -> bool:
    """Take the index that this frame should have started at. False after a slip."""
    innovation, total = start - t.timing.value, t.timing.variance + noise
    t.timing_drift += _SMOOTHING * (innovation / math.sqrt(total) - t.timing_drift)
    correct(t.timing, innovation, noise)
    steady = t.timing_drift**2 < _JUMP * 2 * gate * _DRIFT_DEVIATION**2
    return steady or abs(innovation) < _HARMLESS_LATENESS


@kernel
def _publish(t: Record) -> None:
    size = t.size
    if size.value < 0:  # the channel went through zero
        size.value, size.rate = -size.value, -size.rate
        t.phase.value += math.pi
    t.channel = cmath.rect(size.value, t.phase.value)
    t.error = size.variance + size.value**2 * min(t.phase.variance, 2.0)  # 2: a random phase


@kernel
def _learn(t: Record, turn: float, total: float, growth_squared: float) -> None:
    """From the innovations of phase and size, each over its deviation; `total` is the first's
    variance. White noise shows in their size, and a wandering frequency in their runs.
    """
    wander = t.wander
    wander.pilots += 1
    turn = min(max(turn, -3.0), 3.0)  # so that one jump does not pass for a poor clock
    t.spread += turn * turn - 1
    t.runs += turn * t.phase_drift / _DRIFT_DEVIATION
    t.growth += min(growth_squared, 9.0) - 1
    t.phase_drift += _SMOOTHING * (turn - t.phase_drift)
    if wander.pilots > _QUICK_LEARNING and wander.pilots % _LEARN_EVERY:
        return
    step = 8 / (16 + wander.pilots)
    slow = max(0.02, step)
    share = min(1.0, 0.05 + 2 * wander.white * t.dt / total)
    wander.white = _scaled(wander.white, slow * share * t.spread, 1e-4, 500.0)
    wander.walk = _scaled(wander.walk, 2 * slow * (t.runs + 0.1 * t.spread), 0.03, 1e7)
    wander.fading = _scaled(wander.fading, max(0.05, step) * t.growth, 0.01, 1e8)
    weight = max(_LEARN_EVERY * t.dt, 1 / wander.pilots)
    wander.power += min(weight, 1.0) * (t.size.value**2 - wander.power)
    t.spread = t.runs = t.growth = 0.0


@kernel
def _scaled(value: float, nepers: float, least: float, most: float) -> float:
    return min(max(value * math.exp(min(max(nepers, -1.0), 1.0)), least), most)


@kernel
def _wrapped(angle: float) -> float:
    return angle - _TAU * np.rint(angle / _TAU)
