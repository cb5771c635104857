"""What a sweep's runs warned of, gathered by point."""

import re
from collections import defaultdict

from hil.runs.reading.run import Run
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.outcome import Outcomes, finished
from testbed.experiment import Experiment
from testbed.experiment.effects import budget_warning, ignored_keys
from testbed.recording.format import Event, EventKind

_NUMBER = re.compile(r"(?<![\w.])(?<!node )[-+]?\d[\d.]*(e[-+]?\d+)?")


def warnings_of(run: Run, experiment: Experiment) -> list[str]:
    """The last of each kind, without those that the sweep gives for the whole grid."""
    said = {*map(str, ignored_keys(experiment))}
    said.add(budget_warning(experiment, run.summary["total_power"]) or "")
    by_kind = {}
    for event in run.events():
        if event.kind == EventKind.WARNING and event.text not in said:
            by_kind[kind_of(text_of(event))] = text_of(event)
    return list(by_kind.values())


def by_point(grid: Grid, outcomes: Outcomes) -> list[str]:
    """A line for each point and kind of warning, in the words of the first run that gave it.

    What every run of the sweep said in the same words takes one line.
    """
    runs = [finished(grid, outcomes, point) for point in range(len(grid.points))]
    every = [run.warnings for done in runs for run in done]
    common = [text for text in every[0] if all(text in x for x in every)] if every else []
    lines = [f"in every run: {text}" for text in common]
    for point, done in enumerate(runs):
        kinds: dict[str, list[str]] = defaultdict(list)
        for text in (text for run in done for text in run.warnings if text not in common):
            kinds[kind_of(text)].append(text)
        where = f"with {grid.label(point)}, " * bool(grid.keys)
        lines += [f"{where}in {len(x)} of {len(done)} runs: {x[0]}" for x in kinds.values()]
    return lines


def text_of(event: Event) -> str:
    is_named = not event.node or event.text.startswith(f"node {event.node}")
    return event.text if is_named else f"node {event.node}: {event.text}"


def kind_of(text: str) -> str:
    """Warnings are of one kind if they differ only in their numbers."""
    return _NUMBER.sub("#", text.removeprefix("over the whole run, "))
