"""The access schemes: how the nodes share a frame's data slots.

Nodes that send in the same slots form a group, and each group has a run of slots to itself.
`fc.access` has the fusion center's side of each scheme: its solvers, and how it combines slots.
"""

import math

import numpy as np

from testbed.arrays import Real

_LEAST_DATA_SHARE = 0.4  # the least share of a frame's slots that must carry data
_SLOTS_PER_PRECODED = 8
_SHORTEST_RUN = 3  # the fewest slots that a node has to itself in orthogonal access
# Orthogonal access has one precoded pilot in this many slots. No value is then over 3 slots from a
# pilot, however poor the clock.
_RUN_PER_PRECODED = 6


class Coherent:
    """All nodes send a step's value in the same slot, and the air adds the values."""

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
        """Whether a frame of `slots` slots, with `run` for each group, carries enough data."""
        return self.data_slots(run) >= _LEAST_DATA_SHARE * slots

    def step_instants(self, slot_times: Real, length: float) -> Real:
        """Give the times of a frame's steps, in samples.

        `slot_times` are those of the first group's data slots, and `length` is that of all the runs
        together, also in samples.
        """
        return slot_times


class Orthogonal(Coherent):
    """Each node sends a step's value in a slot of its own."""

    adds_in_air = False

    def groups(self, nodes: int) -> list[slice]:
        return [slice(node, node + 1) for node in range(nodes)]

    def data_slots(self, run: int, needed: float = math.inf) -> int:
        return math.ceil(min(run - math.ceil(run / _RUN_PER_PRECODED), needed))

    def is_long_enough(self, run: int, slots: int) -> bool:
        return run >= _SHORTEST_RUN

    def step_instants(self, slot_times: Real, length: float) -> Real:
        # The nodes send one step at different times in the frame, so the step gets a nominal time.
        return (np.arange(len(slot_times)) + 0.5) * length / len(slot_times)


SCHEMES = {"coherent": Coherent(), "orthogonal": Orthogonal()}
