"""Allan deviations from pilots, which may have gaps where a lock was lost.

A node's pilots show its crystal against the fusion center's, plus the noise of each measurement.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hil.lab.check.findings import Stability
from testbed.arrays import Complex, Real

TAU = 0.1  # s: the interval at which Allan deviations are stated
# Phase steps are unwrapped about the mean frequency of this many neighbouring frames.
_LOCAL = 41
_LEAST_WINDOWS = 4  # the fewest spans of TAU from which an Allan variance is measured
_LEAST_STEPS = 12  # the fewest phase steps from which anything is measured
_ALIKE = 3.0  # variances within this factor may be those of equal crystals
_MOST_NOISE = 0.3  # rad^2: the most of a pilot's phase error that is put down to crosstalk
_CLEAR_DRIFT = 4.0  # standard errors from which a mean change of frequency counts as a drift
# If the phase's variance grows by more rad^2 than this in a frame, the phase steps wrap around, and
# the Allan variance would be underestimated.
_ALIASED = 1.7


class Pair(NamedTuple):
    """A node's crystal measured against the fusion center's. Variances are Allan's, at TAU."""

    changes: Real  # the change of the mean frequency from one TAU to the next; NaN if unknown
    variance: float  # the Allan variance, without the measurement's noise and the drift
    noise: float  # the variance that the measurement's noise had added
    partial: bool  # At most the white frequency noise was measured, so `variance` is a lower bound.
    drift: float = 0.0  # the fraction by which the frequency rises in a second, if that is clear


def phase_steps(channel: Complex) -> Real:
    """Give the unwrapped phase steps [frames - 1] in rad of pilots [frames]. Gaps are NaN."""
    turns = np.exp(1j * np.angle(channel[1:] * channel[:-1].conj()))
    steps = np.full(len(turns), np.nan)
    known = np.flatnonzero(np.isfinite(turns))
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if len(run):
            near = np.convolve(turns[run], np.hanning(_LOCAL))[_LOCAL // 2 :][: len(run)]
            local = np.unwrap(np.angle(near))
            steps[run] = local + np.angle(turns[run] * np.exp(-1j * local))
    return steps


def pair_of(frequency: Real, interval: float, carrier: float, phase_noise: float) -> Pair | None:
    """Measure a pair of crystals from fractional frequencies [frames], `interval` s apart.

    Gives None if too few frequencies are known. `phase_noise` is the variance in rad^2 that the
    receiver's noise gives one pilot.
    """
    span, known = max(1, round(TAU / interval)), np.isfinite(frequency)
    wiggle = np.diff(frequency)
    if len(frequency) <= 2 * span or np.isfinite(wiggle[1:] * wiggle[:-1]).sum() < _LEAST_STEPS:
        return None
    radian = 1 / (math.tau * carrier * interval)  # the frequency that a phase step of 1 means
    # A pilot's error enters two successive frequencies with opposite signs, so their correlation
    # measures the error, crosstalk included.
    square, product = float(np.nanmean(wiggle**2)), float(np.nanmean(wiggle[1:] * wiggle[:-1]))
    noise = max(phase_noise * radian**2, min(-product - square / 2, _MOST_NOISE * radian**2))
    white = max(0.0, square / 2 - 3 * noise)  # the variance of one frame's frequency

    def sums(values: np.ndarray) -> Real:
        total = np.concatenate([[0], np.cumsum(values)])
        return total[span:] - total[:-span]

    count = sums(known).astype(float)
    count[count < span / 4] = np.nan
    means = sums(np.nan_to_num(frequency - np.nanmean(frequency))) / count
    changes = means[span:] - means[:-span]
    usable = np.isfinite(changes)
    if usable.sum() < _LEAST_WINDOWS * span or white > _ALIASED * radian**2:
        return Pair(np.full(len(changes), np.nan), white / span, noise / span, True)
    # A steady drift is easy to predict, so it is stated apart and not counted as wander.
    trend = float(np.mean(changes[usable]))
    if abs(trend) < _CLEAR_DRIFT * np.std(changes[usable]) / math.sqrt(usable.sum() / span):
        trend = 0.0
    changes -= trend
    # Within an unbroken run of pilots their noise cancels from the mean frequency, so only the two
    # ends of each run add noise. A mean with gaps also averages less of the white noise away.
    runs = 1 + sums(known & ~np.roll(known, 1))
    from_ends, from_gaps = noise * (2 * runs + 1) / count**2, white * (1 / count - 1 / span)
    measuring, gaps = (np.mean((x[span:] + x[:-span])[usable]) / 2 for x in (from_ends, from_gaps))
    total = float(np.mean(changes[usable] ** 2)) / 2
    variance = max(total - measuring - gaps, white / span / 2 - measuring, 0.0)
    return Pair(changes, float(variance), float(measuring), False, trend / (span * interval))


def crystals(pairs: list[Pair | None]) -> tuple[Stability | None, list[Stability | None]]:
    """Split the pairs' variances into the fusion center's stability and each node's.

    Crystals are taken to be alike unless the pilots say otherwise, which gives the steadier
    estimate. The wander that the steadiest nodes have in common is the fusion center's.
    """
    known = [pair for pair in pairs if pair]
    if not known:
        return None, [None] * len(pairs)
    known = [pair for pair in known if not pair.partial] or known
    best = min(known, key=lambda pair: pair.variance + pair.noise)
    limit = _ALIKE * (best.variance + best.noise)
    alike = [pair for pair in known if pair.variance <= limit]
    typical = float(np.mean([pair.variance for pair in alike]))
    measured = _common_share(alike)
    share, assumed = measured or 0.5, measured is None

    def own(pair: Pair) -> Stability:
        if pair.variance <= limit:
            clock = _stability(pair, pair.variance * (1 - share), assumed)
        else:
            clock = _stability(pair, pair.variance - typical * share, False)
        clock.drift = pair.drift * 1e9
        return clock

    return _stability(best, typical * share, assumed), [
        own(pair) if pair else None for pair in pairs
    ]


def _common_share(pairs: list[Pair]) -> float | None:
    """Give the share of the nodes' measured wander that is due to the fusion center's crystal, from
    the correlation between nodes. Gives None if the share cannot be told from a half."""
    shares = []
    for a, b in itertools.combinations(pairs, 2):
        both = np.isfinite(a.changes * b.changes)
        if both.mean() > 0.8 and a.variance > 4 * a.noise and b.variance > 4 * b.noise:
            shares.append(np.corrcoef(a.changes[both], b.changes[both])[0, 1])
    share = float(np.mean(shares)) if shares else 0.5
    # Equal crystals give a share of 0.5, but two nodes measure the share only to about 0.12, so
    # only a share far from 0.5 is believed.
    return None if 0.15 < share < 0.85 else min(max(share, 0.1), 0.999)


def _stability(pair: Pair, variance: float, assumed: bool) -> Stability:
    """Give the Stability of one crystal whose part of a pair's Allan variance is `variance`. It is
    only a bound if the pair's figure is one."""
    if pair.partial:
        return Stability(allan_deviation=math.sqrt(variance), bound="at least", assumed=assumed)
    if pair.variance < pair.noise:
        return Stability(allan_deviation=math.sqrt(variance + pair.noise), bound="at most")
    return Stability(allan_deviation=math.sqrt(variance), assumed=assumed)


def phase_error(allan_deviation: float, carrier: float, delay: float) -> float:
    """Give the variance in rad^2 of the best prediction of one crystal's phase, `delay` s ahead.

    White and random-walk frequency noise are taken to have equal Allan variances at TAU. This
    estimate serves where a lock was too brief for the predictor's error to be measured.
    """
    white, walk = TAU / 2, 3 / (2 * TAU)
    growth = white * delay + math.sqrt(white * walk) * delay**2 + walk * delay**3 / 3
    return (math.tau * carrier * allan_deviation) ** 2 * growth
