"""What a node holds to, whatever it is told."""

import math

from testbed.frame import Layout
from testbed.link.messages import Steer

SILENT_AFTER = 0.4  # s without a usable command
POWER_DOWN_AFTER = 2.0  # s
_OLDEST = 0.2  # s by which a command may miss its frame
_FURTHEST = 2.0  # s by which it may be early, beyond the transmit queue


def limited(gain: complex, power_limit: float, observation_power: float) -> complex:
    """The gain, cut back to where it spends no more than the limit."""
    most = math.sqrt(power_limit / observation_power)
    return gain if abs(gain) <= most else gain * (most / abs(gain))


def is_current(command: Steer, index: int, layout: Layout) -> bool:
    """Whether a command names a frame near sample `index`, the next that the node will make."""
    air = layout.air
    early = command.start - index
    oldest = max(_OLDEST * air.sample_rate, 4 * layout.length)
    return -oldest <= early <= _FURTHEST * air.sample_rate + air.tx_buffers * air.block
