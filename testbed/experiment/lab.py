"""An experiment as a lab would have it: with radios, and with no knowledge of the air."""

from collections.abc import Sequence

from msgspec.structs import replace

from testbed.experiment.schema import CHANNEL_KEYS, Experiment, Node, Simulator

_UNKNOWN = Node(name="")


def as_in_a_lab(experiment: Experiment) -> Experiment:
    """Give a copy of the experiment with every setting of the simulated air reset, so that no agent
    can use knowledge that it would lack on real radios.

    The seed stays, because on real radios too the nodes make their test signal from it.
    """
    nodes = tuple(
        replace(
            node,
            distance=_UNKNOWN.distance,
            clock_allan_deviation=None,
            simulate_as=_UNKNOWN.simulate_as,
        )
        for node in experiment.nodes
    )
    fc = replace(experiment.fc, simulate_as=_UNKNOWN.simulate_as)
    return replace(experiment, simulator=Simulator(), fc=fc, nodes=nodes, random_nodes=None)


def on_radios(experiment: Experiment, uris: Sequence[str]) -> Experiment:
    """Give the experiment on `backend: pluto`. `uris` are the fusion center's, then the nodes'.

    The `simulator` section is for whoever serves the radios, so it is reset, except for the
    channels that the nodes are to emulate.
    """
    nodes = zip(experiment.nodes, uris[1:], strict=True)
    kept = {key: getattr(experiment.simulator, key) for key in CHANNEL_KEYS}
    return replace(
        experiment,
        backend="pluto",
        simulator=Simulator(**kept) if experiment.air.emulate else Simulator(),
        fc=replace(experiment.fc, radio=uris[0]),
        nodes=tuple(replace(node, radio=uri) for node, uri in nodes),
    )
