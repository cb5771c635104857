"""The access schemes: how the nodes share a frame's data slots.

Nodes that send in the same slots form a group, and each group has a run of slots to itself.
`fc.access` has the fusion center's side of each scheme: its solvers, and how it combines slots.
"""

import math

import numpy as np

from testbed.arrays import Real

_LEAST_DATA_SHARE = 0.4  # of a frame's slots
_SLOTS_PER_PRECODED = 8
_SHORTEST_RUN = 3  # slots
_RUN_PER_PRECODED = 6  # No value is then over 3 slots from a pilot, however poor the clock.


class Coherent:
    """All nodes send a step's value in the same slot, and the air adds the values."""

    adds_in_air = True

    def groups(self, nodes: int) -> list[slice]:
        return [slice(0, nodes)]

    def data_slots(self, run: int, needed: float = math.inf) -> int:
        """How many slots of a run carry data, if a frame has `needed` steps at most.

        The others carry precoded pilots.
        """
        return run - max(2, round(run / _SLOTS_PER_PRECODED))

    def is_long_enough(self, run: int, slots: int) -> bool:
        """Whether a frame of so many slots, which gives each group this run, is worth having."""
        return self.data_slots(run) >= _LEAST_DATA_SHARE * slots

    def step_instants(self, slot_times: Real, length: float) -> Real:
        """The times of a frame's steps, given those of the first group's data slots and the
        length of all the runs together. All are in samples.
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
        # A step is sent all over the frame, so it is given a nominal time.
        return (np.arange(len(slot_times)) + 0.5) * length / len(slot_times)


SCHEMES = {"coherent": Coherent(), "orthogonal": Orthogonal()}
