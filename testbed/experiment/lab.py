"""The part of an experiment that its agents may see."""

from msgspec.structs import replace

from testbed.experiment.schema import Experiment, Node, Simulator

_UNKNOWN = Node(name="")


def as_in_a_lab(experiment: Experiment) -> Experiment:
    """With every fact about the simulated air at its default, so that no agent can use one.

    The seed stays: on real radios too, the nodes make their test signal from it.
    """
    nodes = tuple(
        replace(node, distance=_UNKNOWN.distance, clock_allan_deviation=None)
        for node in experiment.nodes
    )
    return replace(experiment, simulator=Simulator(), nodes=nodes, random_nodes=None)
