"""What one unit of the paper's power is at a node's TX port."""

import math

from testbed.experiment.schema import ASSUMED_FULL_SCALE, Experiment, Node
from testbed.experiment.sharing import nodes_per_radio
from testbed.frame import FULL_SCALE
from testbed.radio.interface import round_tx_gain
from testbed.radio.uri import is_soapy

# The transmit power in watts that one unit of the paper's power stands for may differ between nodes
# by this many dB. Beyond that, a policy that adds up their powers gets a warning.
_SAME_UNIT = 0.5
# These policies always add up the powers of different nodes.
_DIVIDING = ("equal", "equal-aligned", "equal-limits", "min-total")
# These policies never add up the powers of different nodes.
_BY_NODE = ("sensor-power", "min-peak")


def full_scale_of(experiment: Experiment, node: Node) -> float:
    """Give a node's output in dBm at full scale and a `tx_gain` of 0 dB.

    A Pluto's is assumed if the node states none. A USRP's is then NaN, since it differs too much
    between models and carriers.
    """
    if node.full_scale is not None:
        return node.full_scale
    is_usrp = node.simulate_as == "usrp" if experiment.uses_simulator else is_soapy(node.radio)
    return math.nan if is_usrp else ASSUMED_FULL_SCALE


def with_assumed_full_scale(experiment: Experiment) -> list[str]:
    """Give the names of the nodes whose powers in dBm rest on an assumed `full_scale`."""
    unstated = (node for node in experiment.nodes if node.full_scale is None)
    return [node.name for node in unstated if not math.isnan(full_scale_of(experiment, node))]


def unit_dbm(experiment: Experiment) -> list[float]:
    """Give the power in dBm at each node's TX port when the node sends a power of 1 in the paper's
    units. It is NaN where the node's `full_scale` is not known."""
    units = zip(experiment.nodes, _unit_db(experiment), strict=True)
    return [full_scale_of(experiment, node) + unit for node, unit in units]


def _unit_db(experiment: Experiment) -> list[float]:
    """Give the power that each node transmits when it sends 1 in the paper's units, in dB relative
    to its radio's `full_scale`.

    On a radio that carries n nodes, each has 1/n of the amplitude.
    """
    at_limit = 20 * math.log10(FULL_SCALE) - experiment.air.headroom
    return [
        round_tx_gain(node.tx_gain)
        + at_limit
        - 10 * math.log10(node.power_limit)
        - 20 * math.log10(count)
        for node, count in zip(experiment.nodes, nodes_per_radio(experiment), strict=True)
    ]


def unit_warnings(experiment: Experiment) -> list[str]:
    """A warning if the policy adds up the powers of nodes on radios at which one unit of power is
    not the same in watts. USRPs without a `full_scale` are compared only with each other."""
    policy = experiment.policy
    sums = policy.kind in _DIVIDING or (policy.total_power and policy.kind not in _BY_NODE)
    # No warning is needed if the nodes emulate their channels, because those channels are made in
    # the paper's units, whatever the watts at each node's port.
    in_watts = experiment.has_radios and not experiment.emulates
    if not (sums and in_watts):
        return []
    nodes = list(zip(experiment.names, unit_dbm(experiment), _unit_db(experiment), strict=True))
    known = {name: dbm for name, dbm, _ in nodes if not math.isnan(dbm)}
    relative = {name: db for name, _, db in nodes if name not in known}
    return [
        *_unequal_units(experiment, known, "dBm"),
        *_unequal_units(experiment, relative, "dB of full_scale"),
    ]


def _unequal_units(experiment: Experiment, units: dict[str, float], unit: str) -> list[str]:
    """Give a warning if the nodes transmit different real powers when each sends 1 in the paper's
    units.

    `units` has that power for each node's name, and `unit` names its unit, such as "dBm".
    """
    if not units or max(units.values()) - min(units.values()) <= _SAME_UNIT:
        return []
    low, high = (pick(units, key=units.__getitem__) for pick in (min, max))
    uneven = len(set(nodes_per_radio(experiment))) > 1
    return [
        "the policy sums powers whose unit is not the same in watts at every node: a power of 1 is "
        f"{units[low]:.1f} {unit} at node {low} and {units[high]:.1f} {unit} at node {high}, so "
        "the sum is not what the bench radiates. To make them equal, give a node with 10 dB less "
        "tx_gain or full_scale a tenth of the power_limit"
        + (", and put as many nodes on each radio" if uneven else "")
    ]
