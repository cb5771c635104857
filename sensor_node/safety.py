"""The limits that a node keeps whatever it is commanded: time-outs, power and energy."""

import math
from collections import deque

from testbed.frame import Layout
from testbed.link.messages import Steer

# These two time-outs run on the node's own clock. On `loopback` the simulated air waits for every
# agent, so suspending the fusion center also stops them.
SILENT_AFTER = 0.4  # seconds without a usable command after which a node sends zeros
POWER_DOWN_AFTER = 2.0  # seconds without a usable command before a node powers down
_OLDEST = 0.2  # seconds by which a command may come after its frame, and still be used
_FURTHEST = 2.0  # seconds by which a command may be early, beyond the length of the transmit queue
POWER_MEMORY = 2.0  # seconds over which a node averages the power of live readings or innovations
# In the running mean of the innovations' power, one frame counts as at most this many times the
# mean so far.
_LARGEST_STEP = 12.0
# The running mean of the innovations' power starts from the predicted power, which is given the
# weight of this many measured steps.
_TRUST = 20
# Over any one second, a live sensor's mean power may be at most this many times its power limit.
MOST_IN_A_SECOND = 1.25
_TOLERANCE = 1.01  # a margin on the energy limit, for the DAC's rounding and a fast crystal
# This share of each second's energy budget is reserved for the steps still to come, in equal parts.
_RESERVE = 0.2


def limited(gain: complex, power_limit: float, observation_power: float) -> complex:
    """Give `gain`, scaled down if needed so that |gain|^2 * observation_power is within the
    limit."""
    spent = abs(gain) ** 2 * observation_power
    return gain if spent <= power_limit * (1 + 1e-12) else gain * math.sqrt(power_limit / spent)


class Excess:
    """Tracks the ratio of the innovations' measured power to the power that the fusion center
    expected."""

    def __init__(self, step_rate: float) -> None:
        self._ratio, self._steps, self._memory = 1.0, _TRUST, max(POWER_MEMORY * step_rate, _TRUST)

    def power(self, expected: float, square: float, steps: int) -> float:
        """Give the innovations' power that the node must allow for, which is at least `expected`.
        `square` is the sum of squares of `steps` new innovations, and updates the running ratio."""
        if steps and expected > 0:
            # A frame's power is capped before it enters the running mean, so that one jump in the
            # sensed quantity does not keep the node's gain low for long.
            seen = min(square / steps / expected, _LARGEST_STEP * max(self._ratio, 1.0))
            self._steps += steps
            self._ratio += (seen - self._ratio) * min(1.0, steps / min(self._steps, self._memory))
        return expected * max(self._ratio, 1.0)


class EnergyWindow:
    """Limits a node's mean data power in any one second to MOST_IN_A_SECOND times its power limit.

    The energy of a second is the sum of |gain * value|^2 over its steps, divided by the step rate.
    At under one step a second, each step by itself is held to that multiple of the limit. Time is
    counted in the node's own samples, so no command can move the window.
    """

    def __init__(self, power_limit: float, layout: Layout) -> None:
        self._budget = MOST_IN_A_SECOND / _TOLERANCE * power_limit * max(layout.step_rate, 1.0)
        # A frame that began up to `_span` samples ago can still share a one-second window with the
        # coming frame.
        self._span = _TOLERANCE * layout.air.sample_rate + layout.length
        seconds = self._span / layout.air.sample_rate + layout.duration
        self._most_steps = math.floor(seconds * layout.step_rate) + 1
        # Some energy is reserved for each step, because a jump in the readings would otherwise
        # spend the whole budget at once, and leave the node silent for the rest of that second.
        self._reserve = _RESERVE * self._budget / self._most_steps
        # `_frames` holds the first sample, the energy and the number of steps of each recent frame.
        self._frames: deque[tuple[int, float, int]] = deque()
        self._energy, self._steps = 0.0, 0  # the total energy and steps of the recent frames

    def spend(self, gain: complex, square: float, steps: int, index: int) -> complex:
        """Give `gain`, lowered if needed to fit the energy that the last second leaves for this
        frame, and count the frame's energy as spent.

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
    """Whether a command is neither too old nor too far ahead to use.

    `index` is the next sample that the node will make.
    """
    air = layout.air
    early = command.start - index
    oldest = max(_OLDEST * air.sample_rate, 4 * layout.length)
    return -oldest <= early <= _FURTHEST * air.sample_rate + air.tx_buffers * air.block
