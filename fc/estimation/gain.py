"""The effective gain a = sum h g that each data slot really had, and how well it is known.

The gain is measured at a few instants: in the precoded pilots, and in the node pilots on either
side of the data. Between them it is interpolated by kriging, as a straight line plus a random walk.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.frame import Layout

# The least error variance of a measured effective gain, as a share of its power. It stands for the
# radios' imperfections.
MODEL_ERROR = 1e-5
# The variances of the pilots are rounded to this many steps an octave, so that the weights that
# interpolate the effective gain can be cached.
_STEPS_PER_OCTAVE = 2
# A measurement of the effective gain tells nothing at this many times a precoded pilot's variance,
# so larger variances are cut to that.
_UNKNOWN = 2.0**24
# If a frame has one precoded pilot and no usable node pilots, the gain at each end of the data is
# taken to be that pilot's, with this many times its variance.
_LOOSE = 16.0
_LAG = 2  # The gain error's correlation is computed between data slots that are this far apart.
# Pilots that disagree about the effective gain by less than this share of their power are accepted,
# however low the noise is.
_HARMLESS = 3e-4


class Anchor(NamedTuple):
    """The effective gain at one end of a frame's data, as the nodes' pilots show it, and its
    variance."""

    value: complex
    variance: float


class Gain(NamedTuple):
    """The effective gain in each slot of a frame, in ADC counts, and its error."""

    values: Complex  # the effective gain in each slot, [slots]
    variances: Real  # the variance of each slot's gain, [slots]
    persistence: float  # the correlation of the gain's error from one step to the next


class GainEstimator:
    """Interpolates the effective gain (the sum of channel times gain) of the nodes that share a
    slot, between the pilots that measure it.
    """

    def __init__(
        self, layout: Layout, gate: float, first_slot: int = 0, coarse: bool = False
    ) -> None:
        """Prepare the interpolation for the group of nodes whose slots begin at `first_slot`.

        If `coarse`, a slot is treated as an instant and every error as lasting half a frame. That
        overstates the error of a poor clock, which is the safe side for a recording with no
        journal.
        """
        self.first_slot, self.precoded = first_slot, layout.precoded + first_slot
        self._layout, self._data, self._coarse = layout, layout.data + first_slot, coarse
        self._slots = layout.slot_times / layout.length  # each slot's time, in frames
        ends = np.array([layout.pilot_time - layout.length, layout.pilot_time]) / layout.length
        self._seen = np.concatenate([ends, self._slots[self.precoded]])
        self._weights = lru_cache(maxsize=2048)(self._solve)
        # A frame is rejected if its pilots' squared residuals exceed `_most_misfit`. The residuals
        # are chi-square, and exceed their mean by 14 in about one frame in a million.
        self._most_misfit = len(self._seen) + 14 * gate
        self(np.zeros(len(layout.precoded), complex), 1.0, 0.0, None)  # This compiles the kernels.

    def __call__(
        self,
        precoded: Complex,
        noise: float,
        wander: float,
        ends: tuple[Anchor, Anchor] | None,
    ) -> Gain | None:
        """Give the effective gain in every slot of a frame, or None if the pilots disagree about
        it.

        `noise` is the variance of a precoded pilot's error. `wander` is the variance by which the
        gain's random walk grows in one frame.
        """
        # A single precoded pilot cannot show a slope in the gain, so the nodes' pre-compensation is
        # then assumed to have removed any slope.
        loose = math.inf if len(precoded) > 1 else _LOOSE * (noise + wander)
        before, after = ends or (Anchor(precoded.item(0), loose), Anchor(precoded.item(-1), loose))
        levels = _levels(wander / noise, before.variance / noise, after.variance / noise)
        weights, variances, misfit, lasting = self._weights(*levels)
        values, errors, disagreement = _interpolate(
            weights, variances, misfit, before.value, after.value, precoded, noise
        )
        return Gain(values, errors, lasting) if disagreement <= self._most_misfit else None

    def _solve(self, *levels: int) -> tuple[Real, Real, Real, float]:
        """Solve the kriging equations that interpolate the effective gain, for the rounded
        variances that `_levels` gives.

        Gives the weights [slots, measurements], the variance of their error [slots], the matrix
        that turns measurements into whitened residuals, and the correlation of the error from one
        step to the next.
        """
        wander, *ends = (2 ** (level / _STEPS_PER_OCTAVE) for level in levels)
        seen, count = self._seen, len(self._seen)

        def walk(times: Real) -> Real:
            return wander * np.minimum.outer(seen + 1, times + 1)

        # A slot's value is a mean over the slot, which lowers the variance of the effective gain's
        # random walk by `smoothed`.
        air = self._layout.air
        smoothed = (
            0.0 if self._coarse else wander * (air.slot - 2 * air.guard) / 6 / self._layout.length
        )
        covariance = walk(seen) + np.diag([*ends, *[1.0 - smoothed] * (count - 2)])
        line = np.stack([np.ones(count), seen])
        system = np.block([[covariance, line.T], [line, np.zeros((2, 2))]])
        wanted = np.vstack([walk(self._slots), np.ones_like(self._slots), self._slots])
        solution = np.linalg.solve(system, wanted)
        variances = wander * (self._slots + 1) - smoothed - (solution * wanted).sum(axis=0)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        lines = np.linalg.qr(whiten @ line.T)[0]
        misfit = whiten - lines @ (lines.T @ whiten)
        lasting = persistence(self._layout)
        if len(self._data) > _LAG and not self._coarse:
            # The correlation of the gain's error from step to step is computed, because with a poor
            # clock the error starts afresh at each precoded pilot, and lasts less than the half
            # frame that is otherwise assumed.
            early, late = self._data[:-_LAG], self._data[_LAG:]
            shared = wander * (self._slots[early] + 1) - (solution[:, early] * wanted[:, late]).sum(
                axis=0
            )
            kept = np.clip(shared.mean() / max(variances[self._data].mean(), 1e-30), 0, 1)
            slots_a_step = len(self._data) / (self._layout.step_rate * self._layout.duration)
            lasting = min(lasting, float(kept) ** (slots_a_step / _LAG))
        return solution[:count].T.copy(), np.maximum(variances, 0), misfit.copy(), lasting


def persistence(layout: Layout) -> float:
    """Give the correlation, from one step to the next, of an error in the effective gain that lasts
    about half a frame.
    """
    return math.exp(-2 / (layout.step_rate * layout.duration))


@kernel
def _interpolate(
    weights: Real,
    variances: Real,
    misfit: Real,
    before: complex,
    after: complex,
    precoded: Complex,
    noise: float,
) -> tuple[Complex, Real, float]:
    """Interpolate the effective gain from a frame's pilots.

    Gives the gain [slots], its variance [slots], and the sum of the pilots' squared residuals over
    the noise's variance.
    """
    values, errors, squares = np.empty(len(weights), np.complex128), np.empty(len(weights)), 0.0
    for slot in range(len(weights)):
        values[slot] = _weighted(weights[slot], before, after, precoded)
        errors[slot] = variances[slot] * noise
    for row in misfit:
        squares += abs(_weighted(row, before, after, precoded)) ** 2
    return values, errors, squares / (noise + _HARMLESS * abs(precoded[0]) ** 2)


@kernel
def _weighted(weights: Real, before: complex, after: complex, precoded: Complex) -> complex:
    total = weights[0] * before + weights[1] * after
    for k in range(len(precoded)):
        total += weights[2 + k] * precoded[k]
    return total


@kernel
def _levels(wander: float, before: float, after: float) -> tuple[int, int, int]:
    """Round three variances to whole steps on a logarithmic grid, which serve as the key of a
    cache.

    Each variance is relative to that of a precoded pilot.
    """
    return _level(wander), _level(before), _level(after)


@kernel
def _level(ratio: float) -> int:
    return round(_STEPS_PER_OCTAVE * math.log2(min(max(ratio, 1e-4), _UNKNOWN)))
