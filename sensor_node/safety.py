"""What a node holds to, whatever it is told."""

import math

from testbed.frame import Layout
from testbed.link.messages import Steer

SILENT_AFTER = 0.4  # s without a usable command
POWER_DOWN_AFTER = 2.0  # s
_OLDEST = 0.2  # s by which a command may miss its frame
_FURTHEST = 2.0  # s by which it may be early, beyond the transmit queue
POWER_MEMORY = 2.0  # s over which the mean square of unforeseen values is taken
_LARGEST_STEP = 12.0  # how far one frame can count above the mean so far
_TRUST = 20  # steps that the model's word counts for at the start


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


def is_current(command: Steer, index: int, layout: Layout) -> bool:
    """Whether a command names a frame near sample `index`, the next that the node will make."""
    air = layout.air
    early = command.start - index
    oldest = max(_OLDEST * air.sample_rate, 4 * layout.length)
    return -oldest <= early <= _FURTHEST * air.sample_rate + air.tx_buffers * air.block
