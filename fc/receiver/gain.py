"""The effective gain a = sum h g that each data slot really had, and how well it is known.

It is seen at a few instants: in the precoded pilots, and through the node pilots on either side
of the data. In between it is taken to be a straight line plus a random walk.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real
from testbed.frame import Layout

MODEL_ERROR = 1e-5  # of the effective gain's power: no radio is known better than this
_STEPS_PER_OCTAVE = 2  # variances are rounded, so that the weights can be kept
_UNKNOWN = 2.0**24  # over the precoded pilots' variance: an instant that tells nothing
_LOOSE = 16.0  # variances: an end that is unknown, beside a lone precoded pilot
_LAG = 2  # data slots at which the error's correlation is fitted
_HARMLESS = 3e-4  # a misfit of this share of the power is never held against a frame


class Anchor(NamedTuple):
    value: complex
    variance: float


class Gain(NamedTuple):
    values: Complex  # [slots]
    variances: Real  # [slots]
    persistence: float  # the correlation of their error from one step to the next


class GainEstimator:
    def __init__(self, layout: Layout, gate: float, offset: int = 0, coarse: bool = False) -> None:
        """`offset` is that of a node's slots, where it has precoded pilots of its own.

        If `coarse`, a slot is an instant and every error lasts for half a frame. That overstates
        the error of a poor clock, which suits a recording with no journal.
        """
        self._layout, self._data, self._coarse = layout, layout.data + offset, coarse
        self._gate = gate
        self._slots = layout.slot_times / layout.length  # in frames
        ends = np.array([layout.pilot_time - layout.length, layout.pilot_time]) / layout.length
        self._seen = np.concatenate([ends, self._slots[layout.precoded + offset]])
        self._weights = lru_cache(maxsize=2048)(self._solve)

    def __call__(
        self,
        precoded: list[complex],
        noise: float,
        wander: float,
        ends: tuple[Anchor, Anchor] | None,
    ) -> Gain | None:
        """None if the pilots do not fit together.

        `noise` is the variance of a precoded pilot, and `wander` what a gains in a frame.
        """
        # One precoded pilot shows no slope, so the steering is then trusted to have removed it.
        loose = math.inf if len(precoded) > 1 else _LOOSE * (noise + wander)
        before, after = ends or (Anchor(precoded[0], loose), Anchor(precoded[-1], loose))
        levels = [_level(x / noise) for x in (wander, before.variance, after.variance)]
        weights, variances, misfit, lasting = self._weights(*levels)
        seen = np.array([before.value, after.value, *precoded])
        residual = misfit @ seen
        surprise = float(np.vdot(residual, residual).real)
        usual = noise + _HARMLESS * abs(precoded[0]) ** 2
        if surprise > usual * (len(seen) + 14 * self._gate):
            return None
        return Gain(weights @ seen, variances * noise, lasting)

    def _solve(self, *levels: int) -> tuple[Complex, Real, Complex, float]:
        """Kriging weights [slots, seen], their error [slots], what gives the misfit, and the
        error's persistence.
        """
        wander, *ends = (2 ** (level / _STEPS_PER_OCTAVE) for level in levels)
        seen, count = self._seen, len(self._seen)

        def walk(times: Real) -> Real:
            return wander * np.minimum.outer(seen + 1, times + 1)

        # A slot's mean smooths the walk within it.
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
        basis = np.linalg.qr(whiten @ line.T)[0]
        misfit = whiten - basis @ (basis.T @ whiten)
        lasting = persistence(self._layout)
        if len(self._data) > _LAG and not self._coarse:
            # A poor clock's error starts afresh at each precoded pilot.
            early, late = self._data[:-_LAG], self._data[_LAG:]
            shared = wander * (self._slots[early] + 1) - (solution[:, early] * wanted[:, late]).sum(
                axis=0
            )
            kept = np.clip(shared.mean() / max(variances[self._data].mean(), 1e-30), 0, 1)
            slots_a_step = len(self._data) / (self._layout.step_rate * self._layout.duration)
            lasting = min(lasting, float(kept) ** (slots_a_step / _LAG))
        weights = solution[:count].T.astype(complex)
        return weights, np.maximum(variances, 0), misfit.astype(complex), lasting


def persistence(layout: Layout) -> float:
    """The correlation from step to step of an error in the gain that lasts about half a frame."""
    return math.exp(-2 / (layout.step_rate * layout.duration))


def _level(ratio: float) -> int:
    return round(_STEPS_PER_OCTAVE * math.log2(min(max(ratio, 1e-4), _UNKNOWN)))
