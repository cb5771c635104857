"""The access schemes: how the nodes share a frame's data slots.

Nodes that send in the same slots form a group, and each group has a run of slots to itself.
`fc.access` has the fusion center's side of each scheme: its solvers, and how it combines slots.
"""

import math

import numpy as np

from testbed.arrays import Real

_LEAST_DATA_SHARE = 0.4  # the least share of a frame's slots that must carry data
_SLOTS_PER_PRECODED = 8
_SHORTEST_RUN = 3  # the fewest slots of a frame that each node has in orthogonal access
# Orthogonal access has one precoded pilot in this many slots. No value is then over 3 slots from a
# pilot, however poor the clock.
_RUN_PER_PRECODED = 6


class Coherent:
    """The slot layout of coherent access: all nodes send a step's value in the same slot, and the
    air adds the values.
    """

    adds_in_air = True

    def groups(self, nodes: int) -> list[slice]:
        """Give the groups of nodes that send in the same slots."""
        return [slice(0, nodes)]

    def data_slots(self, run: int, needed: float = math.inf) -> int:
        """Give how many of a group's `run` consecutive slots carry data, if a frame has at most
        `needed` steps.

        The other slots carry precoded pilots.
        """
        return run - max(2, round(run / _SLOTS_PER_PRECODED))

    def is_long_enough(self, run: int, slots: int) -> bool:
        """Whether a frame of `slots` slots carries enough data, if each group of nodes has `run` of
        them.
        """
        return self.data_slots(run) >= _LEAST_DATA_SHARE * slots

    def step_instants(self, slot_times: Real, length: float) -> Real:
        """Give the times of a frame's Kalman steps, in samples from its start.

        `slot_times` are the times of the first group's data slots, and `length` is the length in
        samples of all groups' slots together.
        """
        return slot_times


class Orthogonal(Coherent):
    """The slot layout of orthogonal access: each node sends a step's value in its own slot."""

    adds_in_air = False

    def groups(self, nodes: int) -> list[slice]:
        return [slice(node, node + 1) for node in range(nodes)]

    def data_slots(self, run: int, needed: float = math.inf) -> int:
        return math.ceil(min(run - math.ceil(run / _RUN_PER_PRECODED), needed))

    def is_long_enough(self, run: int, slots: int) -> bool:
        return run >= _SHORTEST_RUN

    def step_instants(self, slot_times: Real, length: float) -> Real:
        # The steps get nominal times that are spread evenly over the data slots, because each node
        # sends the same step at a different time in the frame.
        return (np.arange(len(slot_times)) + 0.5) * length / len(slot_times)


SCHEMES = {"coherent": Coherent(), "orthogonal": Orthogonal()}
