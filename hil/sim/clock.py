"""A radio's crystal. The same time error shifts both the carrier and the sample clock."""

import math

import numpy as np

from hil.sim.kernels import between
from testbed.arrays import Real

ALLAN_TAU = 0.1  # s: the interval for which the Allan deviation is stated
_KNOT = 128e-6  # s between the instants (knots) at which the time error is drawn
# Before a phase or frequency step is applied, the clock's time error is drawn for this many seconds
# beyond it. The rounding errors then do not depend on how far earlier calls happened to have drawn.
_STEP_AHEAD = 2.0
_CHUNK = 4096  # how many samples of the clock's time error are drawn at a time


class Clock:
    """A simulated crystal clock, with a frequency error that may drift steadily, plus white and
    random-walk frequency noise.

    The two noises are of equal size at ALLAN_TAU, so the Allan variance is
    allan^2 (ALLAN_TAU / tau + tau / ALLAN_TAU) / 2.
    """

    def __init__(
        self, offset: float, allan: float, rng: np.random.Generator, drift: float = 0.0
    ) -> None:
        self.offset = offset  # the frequency error at time 0, as a fraction
        self.drift = drift  # the fraction by which the frequency rises in a second
        # `_white` is the rms time error in seconds that white frequency noise adds from one drawn
        # instant to the next.
        self._white = np.sqrt(allan**2 / 2 * ALLAN_TAU * _KNOT)
        # `_walk` is the rms change of the fractional frequency from one drawn instant to the next.
        self._walk = np.sqrt(3 * allan**2 / 2 / ALLAN_TAU * _KNOT)
        self._rng = rng
        # `_frequency` is the clock's fractional frequency error at the end of what has been
        # simulated.
        self._frequency = offset
        self._times: Real = np.zeros(1)
        self._errors: Real = np.zeros(1)
        self._first = 0  # the number of the oldest drawn instant that is still kept
        self._end = -1.0  # the true time in s up to which the clock has been simulated

    def error(self, times: Real) -> Real:
        """Give the seconds by which this clock is ahead at each of the ascending true `times`."""
        if (last := times.item(-1)) >= self._end:
            self._draw(last)
        return between(self._errors, times, _KNOT, self._first)

    def local(self, time: float) -> float:
        """Give this clock's reading in seconds at the true `time`."""
        if time >= self._end:
            self._draw(time)
        position = time / _KNOT - self._first
        knot = int(position) if position > 0 else 0
        before = self._errors.item(knot)
        return time + before + (position - knot) * (self._errors.item(knot + 1) - before)

    def true_time(self, local: float) -> float:
        """Give the true time in seconds at which this clock reads `local`."""
        time = local / (1 + self.offset)
        if self.drift:  # The first guess includes the drift, which adds up to seconds in hours.
            time = 2 * time / (1 + math.sqrt(1 + 2 * self.drift * time / (1 + self.offset)))
        for _ in range(8):
            miss = (self.local(time) - local) / (1 + self.offset)
            time -= miss
            # After so small a correction, the remaining error is far below a nanosecond.
            if -1e-6 < miss < 1e-6:
                break
        return time

    def step(self, time: float, seconds: float = 0.0, frequency: float = 0.0) -> None:
        """Inject a jump at the true `time`: from then on the clock is `seconds` further ahead, and
        faster by the fraction `frequency`.
        """
        self._draw(time + _STEP_AHEAD)
        after = self._times > time
        self._errors[after] += seconds + frequency * (self._times[after] - time)
        self._frequency += frequency

    def forget(self, time: float) -> None:
        """Free the time errors that were drawn for before the true `time`, which will not be asked
        for again.
        """
        old = int(min(time, self._end) / _KNOT) - self._first - 1
        if old > _CHUNK:
            self._first += old
            self._times, self._errors = self._times[old:], self._errors[old:]

    def _draw(self, until: float) -> None:
        while self._end <= until:
            white, walk = self._rng.standard_normal((2, _CHUNK))
            frequency = self._frequency + np.cumsum(self._walk * walk + self.drift * _KNOT)
            errors = self._errors[-1] + np.cumsum(frequency * _KNOT + self._white * white)
            times = (self._first + len(self._times) + np.arange(_CHUNK)) * _KNOT
            self._frequency, self._end = frequency[-1], float(times[-2])
            self._times = np.concatenate([self._times, times])
            self._errors = np.concatenate([self._errors, errors])
