"""What one unit of the paper's power is at a node's TX port."""

import math

from testbed.experiment.schema import ASSUMED_FULL_SCALE, Experiment
from testbed.experiment.sharing import nodes_per_radio
from testbed.frame import FULL_SCALE
from testbed.radio.interface import round_tx_gain

# The transmit power in watts that one unit of the paper's power stands for may differ between nodes
# by this many dB. Beyond that, a policy that adds up their powers gets a warning.
_SAME_UNIT = 0.5
# These policies always add up the powers of different nodes.
_DIVIDING = ("equal", "equal-aligned", "equal-limits", "min-total")
# These policies never add up the powers of different nodes.
_BY_NODE = ("sensor-power", "min-peak")


def unit_dbm(experiment: Experiment) -> list[float]:
    """Give the power in dBm at each node's TX port when the node sends a power of 1 in the paper's
    units.

    On a radio that carries n nodes, each has 1/n of the amplitude.
    """
    at_limit = 20 * math.log10(FULL_SCALE) - experiment.air.headroom
    return [
        (ASSUMED_FULL_SCALE if node.full_scale is None else node.full_scale)
        + round_tx_gain(node.tx_gain)
        + at_limit
        - 10 * math.log10(node.power_limit)
        - 20 * math.log10(count)
        for node, count in zip(experiment.nodes, nodes_per_radio(experiment), strict=True)
    ]


def unit_warnings(experiment: Experiment) -> list[str]:
    """A warning if the policy adds up the powers of nodes on radios at which one unit of power is
    not the same in watts."""
    policy, units = experiment.policy, unit_dbm(experiment)
    sums = policy.kind in _DIVIDING or (policy.total_power and policy.kind not in _BY_NODE)
    # With emulation, the channels are made in the paper's units, so the watts at each node's port
    # do not matter.
    in_watts = experiment.has_radios and not experiment.emulates
    if not (sums and in_watts) or max(units) - min(units) <= _SAME_UNIT:
        return []
    low, high = (experiment.names[units.index(pick(units))] for pick in (min, max))
    uneven = len(set(nodes_per_radio(experiment))) > 1
    return [
        "the policy sums powers whose unit is not the same in watts at every node: a power of 1 is "
        f"{min(units):.1f} dBm at node {low} and {max(units):.1f} dBm at node {high}, so the sum "
        "is not what the bench radiates. To make them equal, give a node with 10 dB less tx_gain "
        "or full_scale a tenth of the power_limit"
        + (", and put as many nodes on each radio" if uneven else "")
    ]
