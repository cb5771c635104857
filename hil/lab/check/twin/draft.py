"""Holds a bench's simulated copy (its twin) while it is built, and keeps its values in range."""

from collections import defaultdict

from msgspec.structs import replace

from hil.lab.check.findings import Findings
from testbed.experiment import Experiment
from testbed.experiment.keys import keys_of
from testbed.experiment.schema import Section
from testbed.experiment.sharing import has_shared_radio, transmitters
from testbed.frame import Layout


class Draft:
    """The simulated copy of a bench (its twin) while it is being built. `experiment` is the twin so
    far, and `notes` are the comments for each of its top-level keys."""

    def __init__(self, bench: Experiment, findings: Findings) -> None:
        self.bench, self.findings = bench, findings
        self.experiment = Experiment(nodes=())
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.radios = transmitters(bench)
        # The check measures with coherent access, whatever the experiment's own scheme is.
        self.layout = Layout(replace(bench.air, access="coherent"), len(bench.nodes))
        # `is_described` is true if the twin simulates the channels that the bench's nodes emulate,
        # and not the measured cables. That is so with `air.emulate`, unless a radio is shared.
        self.is_described = bench.emulates and not has_shared_radio(bench)

    def change(self, section: str, **values: object) -> None:
        """Set keys in one section of the twin."""
        changed = replace(getattr(self.experiment, section), **values)
        self.experiment = replace(self.experiment, **{section: changed})

    def change_node(self, index: int, **values: object) -> None:
        """Set keys of one node of the twin."""
        nodes = list(self.experiment.nodes)
        nodes[index] = replace(nodes[index], **values)
        self.experiment = replace(self.experiment, nodes=tuple(nodes))


def limits(section: type[Section], name: str) -> tuple[float, float]:
    """Give the least and the greatest value that the experiment file allows for a key."""
    limits = dict(keys_of(section)[name].limits)
    return limits.get("ge", 0.0), limits["le"]


def within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


def rounded(value: float) -> float:
    """Round to three digits, which is more than any of the measurements is good to."""
    return float(f"{value:.3g}")
