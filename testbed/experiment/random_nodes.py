"""Draws the nodes that `random_nodes` describes."""

import itertools
import random

from msgspec.structs import asdict

from testbed.experiment.schema import DealtRadio, Experiment, Node


def draw_nodes(experiment: Experiment) -> tuple[Node, ...]:
    """Draw the nodes that `random_nodes` describes, with each value uniform in its range. Raising
    `count` adds nodes and leaves the earlier ones unchanged.

    This uses Python's `random()`, which gives the same numbers for a seed in every release. NumPy
    makes no such promise. The nodes take `random_nodes.radios` in turn.
    """
    wanted = experiment.random_nodes
    assert wanted
    source = random.Random(f"random_nodes {experiment.seed}")

    def within(span: tuple[float, ...]) -> float:
        return span[0] + (span[-1] - span[0]) * source.random()

    radios = itertools.cycle(wanted.radios or [DealtRadio()])
    return tuple(
        Node(
            name=f"n{number}",
            **asdict(next(radios)),
            noise_variance=within(wanted.noise_variance),
            distance=within(wanted.distance),
            power_limit=wanted.power_limit,
        )
        for number in range(1, wanted.count + 1)
    )[: experiment.node_count]


def has_drawn_nodes(experiment: Experiment) -> bool:
    """Whether `nodes` is still what `random_nodes` and the seed give."""
    return experiment.random_nodes is not None and experiment.nodes == draw_nodes(experiment)
