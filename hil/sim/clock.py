"""A radio's crystal. Its one time error moves the carrier and the sample clock alike."""

import numpy as np

from testbed.arrays import Real

ALLAN_TAU = 0.1  # s: where the Allan deviation is stated
_KNOT = 128e-6  # s between drawn values
_CHUNK = 4096  # knots drawn at a time


class Clock:
    """A fixed frequency error, plus white and random-walk frequency noise.

    The two noises are of equal size at ALLAN_TAU, so the Allan variance is
    allan^2 (ALLAN_TAU / tau + tau / ALLAN_TAU) / 2.
    """

    def __init__(self, offset: float, allan: float, rng: np.random.Generator) -> None:
        self.offset = offset  # fractional
        self._white = np.sqrt(allan**2 / 2 * ALLAN_TAU * _KNOT)  # s a knot
        self._walk = np.sqrt(3 * allan**2 / 2 / ALLAN_TAU * _KNOT)  # fractional, a knot
        self._rng = rng
        self._frequency = 0.0  # of the wander, at the last knot
        self._times: Real = np.zeros(1)
        self._wander: Real = np.zeros(1)
        self._knots = 0

    def error(self, times: Real) -> Real:
        """Seconds that this clock is ahead at each of the rising true `times`."""
        self._draw(times[-1])
        return self.offset * times + np.interp(times, self._times, self._wander)

    def local(self, time: float) -> float:
        """What this clock reads at a true time."""
        self._draw(time)
        return time * (1 + self.offset) + float(np.interp(time, self._times, self._wander))

    def true_time(self, local: float) -> float:
        time = (local - float(self._wander[-1])) / (1 + self.offset)
        return time - (self.local(time) - local) / (1 + self.offset)

    def step(self, time: float, seconds: float = 0.0, frequency: float = 0.0) -> None:
        """From `time` on, run `seconds` ahead and faster by the fraction `frequency`."""
        self._draw(time)
        after = self._times > time
        self._wander[after] += seconds + frequency * (self._times[after] - time)
        self._frequency += frequency

    def forget(self, time: float) -> None:
        """Drop the knots that nobody will ask for again."""
        self._draw(time)
        old = int((time - self._times[0]) / _KNOT) - 1
        if old > _CHUNK:
            self._times, self._wander = self._times[old:], self._wander[old:]

    def _draw(self, until: float) -> None:
        while self._times[-1] <= until:
            white, walk = self._rng.standard_normal((2, _CHUNK))
            frequency = self._frequency + np.cumsum(self._walk * walk)
            wander = self._wander[-1] + np.cumsum(frequency * _KNOT + self._white * white)
            times = (self._knots + 1 + np.arange(_CHUNK)) * _KNOT
            self._frequency, self._knots = frequency[-1], self._knots + _CHUNK
            self._times = np.concatenate([self._times, times])
            self._wander = np.concatenate([self._wander, wander])
