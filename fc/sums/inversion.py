"""The weights by which each node cancels its own response, so that the air adds the vectors."""

from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Flags, Real
from testbed.subcarriers import EMPTY, Subcarriers

_DEAREST = 10.0  # A subcarrier is left out if it needs so many times the usual power.
# The power of a frame varies by chance, so the aim lies a little below a node's limit.
_AIM = 0.97


class Inversion(NamedTuple):
    level: float  # A number x of the sum arrives as level * x.
    active: Flags  # [subcarriers]
    weights: Complex  # [nodes, subcarriers], for values whose mean square is 1
    weakest: int  # the node whose limit sets the level


def invert(grid: Subcarriers, responses: Complex, sizes: Real, share: float = 1.0) -> Inversion:
    """For `responses` [nodes, subcarriers] and vectors with the root mean squares `sizes` [nodes].

    The level is `share` of the highest that keeps every node within its limit.
    """
    inverse = sizes[:, None] / (responses + 1e-30)
    costs = abs(inverse) ** 2 / grid.powers[:, None]
    dearest = costs.max(axis=0)
    active = dearest <= _DEAREST * np.sort(dearest)[grid.count // 2]
    loads = costs @ active * (grid.axes * (1 - EMPTY / grid.count))
    weakest = int(loads.argmax())
    level = share * float(np.sqrt(_AIM / loads[weakest]))
    return Inversion(level, active, inverse * (level * active), weakest)
