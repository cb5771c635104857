"""Notices that the channels changed from one round of a campaign to another."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from hil.runs.reading.run import Run
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.outcome import Outcomes, finished
from testbed.experiment import Experiment
from testbed.experiment.effects import ignored_keys

_MOST_DRIFT = 1.0  # dB


def channel_levels(run: Run) -> dict[str, float]:
    """The mean square of each node's estimated channel while it was locked, in dB.

    A phase says nothing here, because every run starts its oscillators anew.
    """
    total, count = np.zeros((2, len(run.names)))
    for spans in run.span_chunks():
        locked = np.isfinite(spans["offset"]) & np.isfinite(spans["channel"])
        total += np.where(locked, abs(spans["channel"]) ** 2, 0).sum(axis=0)
        count += locked.sum(axis=0)
    sums = zip(run.names, total, count, strict=True)
    return {name: float(10 * np.log10(x / n)) for name, x, n in sums if x > 0}


def warnings(grid: Grid, outcomes: Outcomes) -> Iterator[str]:
    """Points may differ in their channels, so each is compared only with itself."""
    levels: dict[str, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for index, point in enumerate(grid.points):
        if point.experiment and not _draws_its_channels(point.experiment):
            for run in finished(grid, outcomes, index):
                for node, level in run.channels.items():
                    levels[node][grid.round_of(index, run.seed)][index] = level
    for node, rounds in levels.items():
        changes = [
            (statistics.fmean(then[point] - first[point] for point in both), early, late)
            for (early, first), (late, then) in combinations(sorted(rounds.items()), 2)
            if (both := first.keys() & then.keys())
        ]
        change, early, late = max(changes, key=lambda x: abs(x[0]), default=(0.0, 0, 0))
        if abs(change) > _MOST_DRIFT:
            yield (
                f"the channel of node {node} drifted between rounds: it was {abs(change):.1f} dB "
                f"{'stronger' if change > 0 else 'weaker'} in round {late} than in round {early}. "
                "The means and their intervals include that change"
            )


def _draws_its_channels(experiment: Experiment) -> bool:
    """Whether each seed is meant to have other channels."""
    simulator = experiment.simulator
    is_ignored = any(each.key == "simulator.fading" for each in ignored_keys(experiment))
    fades = simulator.fading != "none" and not is_ignored
    return not simulator.channels.trace and (fades or experiment.random_nodes is not None)
