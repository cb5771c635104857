"""What a node holds to, whatever it is told."""

import math
from collections import deque

from testbed.frame import Layout
from testbed.link.messages import Steer

SILENT_AFTER = 0.4  # s without a usable command
POWER_DOWN_AFTER = 2.0  # s
_OLDEST = 0.2  # s by which a command may miss its frame
_FURTHEST = 2.0  # s by which it may be early, beyond the transmit queue
POWER_MEMORY = 2.0  # s over which the mean square of unforeseen values is taken
_LARGEST_STEP = 12.0  # how far one frame can count above the mean so far
_TRUST = 20  # steps that the model's word counts for at the start
MOST_IN_A_SECOND = 1.25  # times the power limit: the most that a live sensor's second may average
_TOLERANCE = 1.01  # This allows for the DAC's rounding, and for a crystal that runs fast.
_RESERVE = 0.2  # the share of a second's energy that is set aside, evenly, for its steps


def limited(gain: complex, power_limit: float, observation_power: float) -> complex:
    """The gain, cut back to where it spends no more than the limit."""
    spent = abs(gain) ** 2 * observation_power
    return gain if spent <= power_limit * (1 + 1e-12) else gain * math.sqrt(power_limit / spent)


class Excess:
    """By how much the innovations have lately been larger than the fusion center expected."""

    def __init__(self, step_rate: float) -> None:
        self._ratio, self._steps, self._memory = 1.0, _TRUST, max(POWER_MEMORY * step_rate, _TRUST)

    def power(self, expected: float, square: float, steps: int) -> float:
        """The mean square to allow for, given the sum of squares of some new steps."""
        if steps and expected > 0:
            # One jump in the quantity must not hold the gain down for long after it.
            seen = min(square / steps / expected, _LARGEST_STEP * max(self._ratio, 1.0))
            self._steps += steps
            self._ratio += (seen - self._ratio) * min(1.0, steps / min(self._steps, self._memory))
        return expected * max(self._ratio, 1.0)


class EnergyWindow:
    """Holds the data of any one second to MOST_IN_A_SECOND times the power limit.

    The energy of a second is the sum of |gain * value|^2 over its steps, divided by the step rate.
    At under one step a second, each step by itself is held to that multiple of the limit. Time is
    counted in the node's own samples, so no command can move the window.
    """

    def __init__(self, power_limit: float, layout: Layout) -> None:
        self._budget = MOST_IN_A_SECOND / _TOLERANCE * power_limit * max(layout.step_rate, 1.0)
        # A second that ends in the coming frame can reach a frame that began so many samples ago.
        self._span = _TOLERANCE * layout.air.sample_rate + layout.length
        seconds = self._span / layout.air.sample_rate + layout.duration
        self._most_steps = math.floor(seconds * layout.step_rate) + 1
        # Without a reserve for each step, a jump would spend the whole budget at once, and the
        # node would be silent for the rest of that second.
        self._reserve = _RESERVE * self._budget / self._most_steps
        self._frames: deque[tuple[int, float, int]] = deque()  # first sample, energy and steps
        self._energy, self._steps = 0.0, 0  # the sums over `_frames`

    def spend(self, gain: complex, square: float, steps: int, index: int) -> complex:
        """The gain, cut back to what the last second leaves for a frame, which is then counted.

        The frame begins at sample `index`, and its `steps` values have the sum of squares `square`.
        """
        while self._frames and self._frames[0][0] < index - self._span:
            _, energy, count = self._frames.popleft()
            self._energy, self._steps = self._energy - energy, self._steps - count
        to_come = max(self._most_steps - self._steps - steps, 0)
        left = max(self._budget - self._energy - to_come * self._reserve, 0.0)
        gain = limited(gain, left, square)
        energy = max(abs(gain) ** 2 * square, steps * self._reserve)
        self._frames.append((index, energy, steps))
        self._energy, self._steps = self._energy + energy, self._steps + steps
        return gain


def is_current(command: Steer, index: int, layout: Layout) -> bool:
    """Whether a command names a frame near sample `index`, the next that the node will make."""
    air = layout.air
    early = command.start - index
    oldest = max(_OLDEST * air.sample_rate, 4 * layout.length)
    return -oldest <= early <= _FURTHEST * air.sample_rate + air.tx_buffers * air.block
