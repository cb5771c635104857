"""What one unit of the paper's power is at a node's TX port."""

import math

from testbed.experiment.schema import ASSUMED_FULL_SCALE, Experiment
from testbed.experiment.sharing import nodes_per_radio
from testbed.frame import FULL_SCALE
from testbed.radio.interface import round_tx_gain

_SAME_UNIT = 0.5  # dB by which units may differ and still be summed
_DIVIDING = ("equal", "equal-aligned", "equal-limits", "min-total")  # These always sum powers.
_BY_NODE = ("sensor-power", "min-peak")  # These policies never sum powers.


def unit_dbm(experiment: Experiment) -> list[float]:
    """Give each node's power at its port in dBm, when it sends 1 in the paper's units.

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
    """A warning if, on radios, the policy sums powers that are not in one unit."""
    policy, units = experiment.policy, unit_dbm(experiment)
    sums = policy.kind in _DIVIDING or (policy.total_power and policy.kind not in _BY_NODE)
    # An emulated channel has the paper's units, whatever its node's port gives.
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
