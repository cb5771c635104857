"""Which agents have one radio between them, under `air.share_radios`.

Agents are numbered as everywhere: 0 is the fusion center, and node i is i + 1.
"""

from typing import NamedTuple

from testbed.errors import InputError
from testbed.experiment.schema import Experiment
from testbed.radio.uri import check_uri, split_address

_MOST_NAMED = 4  # the most nodes whose names a label lists in full


class Transmitter(NamedTuple):
    """A radio that nodes send on. Each of its n nodes has 1/n of the DAC's amplitude."""

    nodes: tuple[int, ...]  # indices of the experiment's nodes, in rising order
    receives: bool  # whether this radio is also the fusion center's

    @property
    def is_shared(self) -> bool:
        return self.receives or len(self.nodes) > 1

    @property
    def number(self) -> int:
        """The agent number of the radio's first node (its index plus 1), which also identifies the
        process that runs all nodes of this radio.
        """
        return self.nodes[0] + 1


def place_of(radio: str, host: str | None) -> tuple[object, str]:
    """A key that is equal for two spellings of one radio's address. Nothing is looked up."""
    try:
        uri = check_uri(radio).lower()
    # A name that is not a valid URI is compared as it is, because a simulated radio may have any
    # name.
    except InputError:
        uri = radio.strip()
    return host and (split_address(host.removeprefix("tcp://")) or host), uri


def radio_numbers(experiment: Experiment) -> list[int]:
    """Give, for each agent, the number of the first agent that uses the same radio. The fusion
    center is 0, and node i is i + 1.

    An agent gets its own number if it names no radio, without `air.share_radios`, and on `model`.
    """
    named = [(experiment.fc.radio, None), *((x.radio, x.host) for x in experiment.nodes)]
    shares = experiment.air.share_radios and experiment.has_samples
    first: dict[tuple[object, str], int] = {}
    return [
        first.setdefault(place_of(radio, host), number) if radio and shares else number
        for number, (radio, host) in enumerate(named)
    ]


def transmitters(experiment: Experiment) -> list[Transmitter]:
    """The radios that the nodes send on, in the order of their first nodes."""
    groups: dict[int, list[int]] = {}
    for node, radio in enumerate(radio_numbers(experiment)[1:]):
        groups.setdefault(radio, []).append(node)
    return [Transmitter(tuple(nodes), radio == 0) for radio, nodes in groups.items()]


def transmitter_of(experiment: Experiment, node: int) -> Transmitter:
    """The radio of the node with that index."""
    return next(radio for radio in transmitters(experiment) if node in radio.nodes)


def nodes_per_radio(experiment: Experiment) -> list[int]:
    """For each node, how many nodes its radio carries, itself included."""
    radios = radio_numbers(experiment)[1:]
    return [radios.count(radio) for radio in radios]


def has_shared_radio(experiment: Experiment) -> bool:
    return any(radio.is_shared for radio in transmitters(experiment))


def nodes_label(names: list[str]) -> str:
    """Some nodes as messages name them: "node a", "nodes a, b" or "nodes a, b, c and 12 more"."""
    if len(names) > _MOST_NAMED:
        return f"nodes {', '.join(names[:3])} and {len(names) - 3} more"
    return f"{'node' if len(names) == 1 else 'nodes'} {', '.join(names)}"


def sharing_note(*experiments: Experiment) -> str:
    """Give a phrase on how the nodes share radios, such as "30 nodes on 2 radios", or "4 to 30
    nodes on 2 radios" for several experiments.

    It is empty unless a radio is shared.
    """
    if not any(map(has_shared_radio, experiments)):
        return ""
    nodes = _counted([len(each.nodes) for each in experiments], "node")
    return f"{nodes} on {_counted([len(transmitters(each)) for each in experiments], 'radio')}"


def _counted(counts: list[int], noun: str) -> str:
    least, most = min(counts), max(counts)
    span = str(most) if least == most else f"{least} to {most}"
    return f"{span} {noun}" if most == 1 else f"{span} {noun}s"
