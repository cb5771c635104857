"""Holds the mean of the filter's own MSE on a target, whatever the allocation has overlooked."""

import math

from fc.control.shading import steady_snr
from fc.kalman import KalmanFilter
from testbed.arrays import Real
from testbed.frame import Layout

_TIME = 0.3  # s in which an error is made good
_LEAST_STEPS = 60  # in that time, or chance would steer it
_TRIMS = (-0.5, 1.5)  # nepers


class TargetLoop:
    """An integrator that moves `goal`, the MSE that the allocation aims at."""

    def __init__(self, target: float, kalman: KalmanFilter, layout: Layout) -> None:
        self.goal = self.target = target
        self._trim = 0.0
        memory = 1 / max(steady_snr(kalman, target) * target, 1e-6)  # steps of the filter
        delay = layout.idle_delay * layout.step_rate
        self._steps = max(_TIME * layout.step_rate, _LEAST_STEPS, 4 * memory)
        # After a gap the MSE is high until the gains are back and the filter has settled.
        self._settling = self._wait = 2 * delay + 5 * memory

    def observe(self, mses: Real, erased: bool, reached: bool) -> None:
        """A frame's MSEs [steps]. A slip says nothing of the power that a good frame needs."""
        self._wait = self._settling if erased else self._wait - len(mses)
        if self._wait > 0:
            return
        excess = float(mses.sum()) / self.target - len(mses)
        if reached or excess < 0:
            self._trim = min(max(self._trim + excess / self._steps, _TRIMS[0]), _TRIMS[1])
            self.goal = self.target * math.exp(-self._trim)
