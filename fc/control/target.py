"""Holds the mean of the filter's own MSE on a target, whatever the allocation has overlooked."""

import math

from fc.control.shading import steady_snr
from fc.kalman import KalmanFilter
from testbed.arrays import Real
from testbed.frame import Layout

_TIME = 0.3  # The loop corrects an error in about so many seconds.
_LEAST_STEPS = 60  # It averages over at least so many steps, or it would follow the noise.
_TRIMS = (-0.5, 1.5)  # the range of the logarithm of the target over the goal


class TargetLoop:
    """An integrator that moves `goal`, the MSE that the allocation aims at."""

    def __init__(self, target: float, kalman: KalmanFilter, layout: Layout) -> None:
        self.goal = self.target = target
        self._trim = 0.0
        memory = 1 / max(steady_snr(kalman, target) * target, 1e-6)  # the filter's, in steps
        delay = layout.idle_delay * layout.step_rate
        self._steps = max(_TIME * layout.step_rate, _LEAST_STEPS, 4 * memory)
        # After a gap the MSE is high until the gains are back and the filter has settled.
        self._settling = self._wait = 2 * delay + 5 * memory

    def observe(self, mses: Real, erased: bool, reached: bool) -> None:
        """Take a frame's MSEs [steps]. Those after an erasure are ignored: power is no cure."""
        self._wait = self._settling if erased else self._wait - len(mses)
        if self._wait > 0:
            return
        excess = float(mses.sum()) / self.target - len(mses)
        if reached or excess < 0:
            self._trim = min(max(self._trim + excess / self._steps, _TRIMS[0]), _TRIMS[1])
            self.goal = self.target * math.exp(-self._trim)
