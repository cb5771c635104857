"""What a sweep learns from its runs' warnings, and from their channels' drift."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from msgspec.structs import replace

from hil.runs.reading.run import Run
from hil.studies.series.attempt import subject_of
from hil.studies.series.journal import Outcomes
from hil.studies.sweep.grid import Grid
from testbed.experiment import Experiment
from testbed.experiment.effects import ignored_keys
from testbed.recording.format import Event

_MOST_DRIFT = 1.0  # dB


def by_point(grid: Grid, outcomes: Outcomes) -> Iterator[Event]:
    """A warning for each point and subject, in the words of the first run that gave it.

    What every run of the sweep said in the same words is given only once.
    """
    runs = [grid.finished(outcomes, point) for point in range(len(grid.points))]
    every = [{event.message: event for event in run.events} for done in runs for run in done]
    common = {text for text in every[0] if all(text in x for x in every)} if every else set()
    for text, event in every[0].items() if every else ():
        if text in common:
            yield replace(event, node=None, time=None, text=f"in every run: {text}")
    for point, done in enumerate(runs):
        subjects: dict[object, dict[int, list[Event]]] = defaultdict(lambda: defaultdict(list))
        for run in done:
            for event in (x for x in run.events if x.message not in common):
                subjects[subject_of(event)][run.seed].append(event)
        where = f"with {grid.label(point)}, " if grid.keys else ""
        for by_seed in subjects.values():
            for event in next(iter(by_seed.values())):
                text = f"{where}in {len(by_seed)} of {len(done)} runs: {event.message}"
                yield replace(event, node=None, time=None, text=text)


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


def drift(grid: Grid, outcomes: Outcomes) -> Iterator[Event]:
    """A warning for each node whose channel changed between a campaign's rounds.

    Points may differ in their channels, so each is compared only with itself.
    """
    levels: dict[str, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for index, point in enumerate(grid.points):
        if point.experiment and not _draws_its_channels(point.experiment):
            for run in grid.finished(outcomes, index):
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
            yield Event.warning(
                "channel_drift",
                f"the channel of node {node} drifted between rounds: it was {abs(change):.1f} dB "
                f"{'stronger' if change > 0 else 'weaker'} in round {late} than in round {early}. "
                "The means and their intervals include that change",
            )


def _draws_its_channels(experiment: Experiment) -> bool:
    """Whether each seed is meant to have other channels."""
    simulator = experiment.simulator
    is_ignored = any(each.key == "simulator.fading" for each in ignored_keys(experiment))
    fades = simulator.fading != "none" and not is_ignored
    return not simulator.channels.trace and (fades or experiment.random_nodes is not None)
