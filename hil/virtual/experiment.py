"""An experiment as it reads for a bench that is reached through URIs."""

from collections.abc import Sequence

from msgspec.structs import replace

from testbed.experiment import Experiment


def on_radios(experiment: Experiment, uris: Sequence[str]) -> Experiment:
    """`experiment` with `backend: pluto`. `uris` are the fusion center's, then the nodes'."""
    nodes = zip(experiment.nodes, uris[1:], strict=True)
    return replace(
        experiment,
        backend="pluto",
        fc=replace(experiment.fc, radio=uris[0]),
        nodes=tuple(replace(node, radio=uri) for node, uri in nodes),
    )
