"""Follows one node's channel from its pilots: phase, size, timing, and how noisy each is."""

import cmath
import math
from dataclasses import dataclass
from enum import Enum

from testbed.frame import IF, Layout

_ASSUMED_ALLAN = 1e-9  # at 0.1 s; only a starting point
_JUMP = 25.0  # squared deviations
_SMOOTHING = 0.2  # of the running means of innovations
_DRIFT_DEVIATION = math.sqrt(_SMOOTHING / (2 - _SMOOTHING))  # of such a mean
_QUICK_LEARNING = 64  # pilots that are each learnt from at once
_LEARN_EVERY = 4  # pilots, after those
_FIRST_FREQUENCY = 25.0  # rad/s: the least uncertainty after a burst
_TIMING_WANDER = 0.05  # samples^2 / s, and samples^2 / s^3


class Trend:
    """A Kalman filter for a value and its rate."""

    __slots__ = ("cross", "rate", "rate_variance", "value", "variance")

    def __init__(self, value: float, variance: float, rate_variance: float) -> None:
        self.value, self.rate = value, 0.0
        self.variance, self.cross, self.rate_variance = variance, 0.0, rate_variance

    def predict(self, dt: float, white: float, walk: float) -> None:
        """`white` and `walk` are the variances that value and rate gain in a second."""
        self.value += self.rate * dt
        self.variance += dt * (2 * self.cross + white + dt * (self.rate_variance + dt * walk / 3))
        self.cross += dt * (self.rate_variance + dt * walk / 2)
        self.rate_variance += dt * walk

    def update(self, innovation: float, noise: float) -> None:
        total = self.variance + noise
        self.value += self.variance / total * innovation
        self.rate += self.cross / total * innovation
        self.rate_variance -= self.cross * self.cross / total
        self.cross *= noise / total
        self.variance *= noise / total


@dataclass
class Wander:
    """How fast a node's channel moves. It is learnt from the pilots, and outlives a lock."""

    white: float  # rad^2 / s: white frequency noise of both crystals
    walk: float  # rad^2 / s^3: random-walk frequency noise
    fading: float = 10.0  # 1 / s^3: the same for the size, over `power`
    power: float = 0.0  # the channel's mean square
    pilots: int = 0

    @classmethod
    def assumed(cls, carrier: float) -> "Wander":
        pair = (math.tau * carrier * _ASSUMED_ALLAN) ** 2
        return cls(white=pair * 0.1, walk=pair * 30)


class Pilot(Enum):
    AS_PREDICTED = 0
    JUMPED = 1  # the channel is somewhere else
    MISSING = 2  # it has all but gone


class Tracker:
    """Channels are in ADC counts for a unit sent, and refer to the middle of the pilots."""

    def __init__(
        self,
        layout: Layout,
        wander: Wander,
        pilot: complex,
        noise: float,
        start: float,
        ratio: float,
        spread: float,
    ) -> None:
        """From a first pilot, the node's timing, and the deviation of its frequency in rad/s."""
        self.wander = wander
        self.pilots = 1  # that it has taken
        self._dt, self._length = layout.duration, layout.length
        self._first_ratio = ratio
        self._per_radian = ratio / (math.tau * (layout.air.carrier + IF * layout.air.sample_rate))
        size = abs(pilot)
        wander.power = wander.power or size**2 + noise
        phase_noise = noise / (2 * size**2 + noise)
        rate_variance = _FIRST_FREQUENCY**2 + (2 * spread) ** 2 + 300 * wander.white
        self.phase = Trend(cmath.phase(pilot), phase_noise, rate_variance)
        self.size = Trend(size, noise / 2, wander.power * wander.fading * 0.1)
        self.timing = Trend(start, 4.0, (2e-6 * layout.air.sample_rate) ** 2)  # of the frame
        self._phase_drift = self._timing_drift = 0.0
        self._spread = self._runs = self._growth = 0.0  # sums since the last lesson
        self._publish()

    def _publish(self) -> None:
        size, spread = self.size, self.phase.variance
        self.channel = cmath.rect(size.value, self.phase.value)
        self.error = size.variance + size.value**2 * (spread if spread < 2 else 2)  # its variance

    @property
    def crystal_ratio(self) -> float:
        """The node's crystal over the fusion center's, as the carrier shows it."""
        return self._first_ratio + self.phase.rate * self._per_radian

    @property
    def ratio(self) -> float:
        """Node samples for one of the fusion center's. The PLLs' rounding adds to the crystals'."""
        return self.crystal_ratio + self.timing.rate * self._dt / self._length

    def advance(self) -> None:
        """Move on by one frame."""
        wander, dt = self.wander, self._dt
        fading = wander.fading * wander.power
        # Fading turns the phase as it moves the size, and the more so in a fade.
        turning = fading / (self.size.value**2 + 0.01 * wander.power)
        self.phase.predict(dt, wander.white, wander.walk + turning)
        self.size.predict(dt, 0.0, fading)
        if self.size.value < 0:
            self._flip()
        self.timing.value += self._length * self.crystal_ratio
        self.timing.predict(dt, _TIMING_WANDER, _TIMING_WANDER)
        self._publish()

    def update(self, pilot: complex, noise: float, gate: float, learn: bool) -> Pilot:
        """Take this frame's pilot, whose error has variance `noise`."""
        self.pilots += 1
        phase, size, heard = self.phase, self.size, abs(pilot)
        phase_noise = noise / (2 * heard * size.value + noise / 2)
        angle = cmath.phase(pilot)
        turn = math.remainder(angle - phase.value, math.tau)
        phase_total, size_total = phase.variance + phase_noise, size.variance + noise / 2
        # Small misses never count, however exact the pilots: the model is not that good.
        turned = turn * turn > _JUMP * gate * phase_total + 0.01
        resized = (heard - size.value) ** 2 > _JUMP * gate * size_total + 0.01 * size.value**2
        if resized and heard < 0.6 * size.value:
            return Pilot.MISSING
        if turned:
            phase.variance += 10.0
            phase.rate_variance += (0.3 * turn / self._dt) ** 2
        phase.update(turn, phase_noise)
        phase.value = math.remainder(phase.value, math.tau)

        growth = heard * math.cos(angle - phase.value) - size.value
        if learn:
            self._learn(turn / math.sqrt(phase_total), phase_total, growth * growth / size_total)
        if resized:
            size.variance += heard**2 + size.value**2
        size.update(growth, noise / 2)
        if size.value < 0:
            self._flip()
        self._publish()
        return Pilot.JUMPED if turned or resized else Pilot.AS_PREDICTED

    def update_timing(self, start: float, noise: float, gate: float) -> bool:
        """Take the index that this frame should have started at. False after a slip."""
        innovation, total = start - self.timing.value, self.timing.variance + noise
        self._timing_drift += _SMOOTHING * (innovation / math.sqrt(total) - self._timing_drift)
        self.timing.update(innovation, noise)
        return self._timing_drift**2 < _JUMP * 2 * gate * _DRIFT_DEVIATION**2 or abs(innovation) < 5

    def _flip(self) -> None:
        """The channel went through zero."""
        self.size.value, self.size.rate = -self.size.value, -self.size.rate
        self.phase.value += math.pi

    def _learn(self, turn: float, total: float, growth_squared: float) -> None:
        """From the innovations of phase and size, each over its deviation; `total` is the first's
        variance. White noise shows in their size, and a wandering frequency in their runs.
        """
        wander = self.wander
        wander.pilots += 1
        turn = turn if -3 < turn < 3 else math.copysign(3, turn)
        self._spread += turn * turn - 1
        self._runs += turn * self._phase_drift / _DRIFT_DEVIATION
        self._growth += growth_squared - 1 if growth_squared < 9 else 8
        self._phase_drift += _SMOOTHING * (turn - self._phase_drift)
        if wander.pilots > _QUICK_LEARNING and wander.pilots % _LEARN_EVERY:
            return
        step = 8 / (16 + wander.pilots)
        slow = max(0.02, step)
        share = min(1.0, 0.05 + 2 * wander.white * self._dt / total)
        wander.white = _scaled(wander.white, slow * share * self._spread, 1e-4, 500.0)
        wander.walk = _scaled(wander.walk, 2 * slow * (self._runs + 0.1 * self._spread), 0.03, 1e7)
        wander.fading = _scaled(wander.fading, max(0.05, step) * self._growth, 0.01, 1e8)
        weight = max(_LEARN_EVERY * self._dt, 1 / wander.pilots)
        wander.power += min(weight, 1.0) * (self.size.value**2 - wander.power)
        self._spread = self._runs = self._growth = 0.0


def _scaled(value: float, nepers: float, least: float, most: float) -> float:
    return min(max(value * math.exp(min(max(nepers, -1.0), 1.0)), least), most)
