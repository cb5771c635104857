"""Warns of what would make a sweep's figure misleading: keys with no effect, channels that drifted,
and the runs' own warnings.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, pairwise

import numpy as np
from msgspec.structs import replace

from hil.runs.reading.run import Run
from hil.studies.series.attempt import subject_of
from hil.studies.series.journal import Outcome, Outcomes
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.table import mean_of
from testbed.experiment import Experiment
from testbed.experiment.effects import (
    BUDGET,
    Ignored,
    ignored_changes,
    ignored_keys,
    share_of_budget,
)
from testbed.experiment.sharing import nodes_per_radio
from testbed.recording.format import Event
from testbed.usercode.objects import plain_name

_MOST_NAMED = 3
_OPTIONS = ("policy.options.", "filter.options.", "sums.options.")
# A warning is given if a node's channel changes by more dB than this during a sweep on radios.
_MOST_DRIFT = 1.0
# If the points' SNRs span more dB than this, the sweep is taken to vary the SNR on purpose.
_SNR_SWEPT = 6.0


def before_running(grid: Grid) -> list[Event]:
    """Give a warning for each varied or set key that will have no effect, naming the sweep's points
    at which that is so.

    Also warn if radios are shared unequally from point to point.
    """
    found: dict[Ignored, set[int]] = defaultdict(set)
    for axis, key in enumerate(grid.keys):
        for line in _lines(grid, axis):
            for first, second in pairwise(line):
                for each in ignored_changes(line[first], line[second]):
                    found[Ignored(key, each.reason)] |= {first, second}
    reasons = {each.reason for each in found}
    valid = {i: point.experiment for i, point in enumerate(grid.points) if point.experiment}
    by_point = {i: ignored_keys(experiment) for i, experiment in valid.items()}
    keys_at = {i: {each.key for each in ignored} for i, ignored in by_point.items()}
    # If the backend is varied, a key that one backend ignores gets no warning as long as another
    # backend uses it.
    compared = _lines(grid, grid.keys.index("backend")) if "backend" in grid.keys else []
    beside = {i: list(line) for line in compared for i in line}
    for i, ignored in by_point.items():
        for each in ignored:
            # An option of a policy, an estimator or a power control gets no warning as long as some
            # point of the sweep uses it.
            others = valid if each.key.startswith(_OPTIONS) else beside.get(i, [])
            is_for_others = any(each.key not in keys_at[other] for other in others)
            is_said = each.reason in reasons and any(_same(each.key, key) for key in grid.keys)
            if not is_for_others and not is_said:
                found[each].add(i)
    texts = list(grid.cautions)
    for key in dict.fromkeys(each.key for each in found):
        cases = {each.reason: points for each, points in found.items() if each.key == key}
        where = _where(grid, set().union(*cases.values()), set(valid))
        texts.append(f"{where}{Ignored(key, _some(list(cases)))}")
    return [Event.warning("ignored_key", text) for text in texts] + _uneven_shares(valid.values())


def _uneven_shares(experiments: Iterable[Experiment]) -> list[Event]:
    """Give a warning if the number of nodes that share a radio differs among a sweep's points,
    because the nodes' channels then differ too.
    """
    counts = {max(nodes_per_radio(x)) for x in experiments if x.has_samples and not x.emulates}
    if len(counts) < 2:
        return []
    text = (
        f"a radio carries {min(counts)} to {max(counts)} nodes at this sweep's points, and each of "
        "n nodes gets 1/n of its amplitude, so the channels are not the same at every point. Set "
        "air.emulate to keep them the same"
    )
    return [Event.warning("uneven_shares", text)]


def _where(grid: Grid, points: set[int], valid: set[int]) -> str:
    """Give the words that begin a warning which holds only at `points`, such as "with
    backend=model, ". They are empty if it holds at all `valid` points."""
    if points == valid:
        return ""
    for axis, key in enumerate(grid.keys):
        values = dict.fromkeys(grid.points[i].values[axis] for i in sorted(points))
        if points == {i for i in valid if grid.points[i].values[axis] in values}:
            return f"with {key}={' or '.join(values)}, "
    return f"at {len(points)} of {len(valid)} points, "


def after_running(grid: Grid, outcomes: Outcomes, drawn: Sequence[str]) -> list[Event]:
    """Give the warnings that need a sweep's results: policies that did not spend their budget, keys
    that had no effect, and points missing from the `drawn` columns.
    """
    found = {
        "unspent_budget": _budgets(grid, outcomes),
        "no_effect": _flat_lines(grid, outcomes),
        "missing_points": _gaps(grid, outcomes, drawn),
    }
    return [Event.warning(code, text) for code, texts in found.items() for text in texts]


def _gaps(grid: Grid, outcomes: Outcomes, drawn: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each of the `drawn` columns that is not known at some points."""
    done = [runs for i in range(len(grid.points)) if (runs := grid.finished(outcomes, i))]
    for name in filter(drawn.__contains__, grid.figure_names()):
        if gaps := sum(math.isnan(mean_of(grid, runs, name)[0]) for runs in done):
            yield f"{name} is not known at {gaps} of {len(done)} points, which are not drawn"


def _budgets(grid: Grid, outcomes: Outcomes) -> Iterator[str]:
    """Yield a warning for each policy that spent clearly more or less than its budget."""
    shares: dict[str, list[float]] = defaultdict(list)
    counts: dict[str, int] = defaultdict(int)
    for index, point in enumerate(grid.points):
        if point.experiment and (runs := grid.finished(outcomes, index)):
            kind, spent = point.experiment.policy.kind, mean_of(grid, runs, "total_power")[0]
            counts[kind] += 1
            if (
                share := share_of_budget(point.experiment, spent if spent >= 0 else None)
            ) is not None:
                shares[kind].append(share)
    for kind, values in shares.items():
        span = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (min(values), max(values))))
        where = (
            f" at {len(values)} of its {counts[kind]} points" if len(values) < counts[kind] else ""
        )
        yield f"{plain_name(kind)} spent {span} of {BUDGET}{where}"


def _flat_lines(grid: Grid, outcomes: Outcomes) -> Iterator[str]:
    """Yield a warning for each varied key whose values all gave the same results.

    This catches what cannot be known before running, such as a key that the user's code ignores, or
    a limit that is never reached.
    """
    for axis, key in enumerate(grid.keys):
        lines, flat = _lines(grid, axis), []
        for line in lines:
            results = [[run.figures for run in grid.finished(outcomes, point)] for point in line]
            is_flat = len(line) > 1 and results[0] and all(each == results[0] for each in results)
            if is_flat and not all(ignored_changes(*pair) for pair in pairwise(line.values())):
                flat.append(grid.label(next(iter(line)), without=key))
        if flat:
            where = f" with {_some(flat)}" if len(flat) < len(lines) else ""
            yield f"{key} had no effect{where}: every value gave the same results"


def _lines(grid: Grid, axis: int) -> list[dict[int, Experiment]]:
    """Group the grid's valid points so that those in a group differ only in the varied key number
    `axis`.

    Each group maps a point's index to its experiment.
    """
    lines: dict[tuple[str, ...], dict[int, Experiment]] = defaultdict(dict)
    for index, point in enumerate(grid.points):
        if point.experiment:
            lines[point.values[:axis] + point.values[axis + 1 :]][index] = point.experiment
    return list(lines.values())


def _same(key: str, varied: str) -> bool:
    """Whether two experiment keys may name the same setting, as `nodes.*.distance` and
    `nodes.a.distance` do.
    """
    last = (name.rpartition(".")[2] for name in (key, varied))
    return len(set(last)) == 1 or key.startswith(varied) or varied.startswith(key)


def _some(texts: list[str]) -> str:
    """Join the first few of the texts, and say how many more there are."""
    if len(texts) > _MOST_NAMED:
        texts = [*texts[:_MOST_NAMED], f"and {len(texts) - _MOST_NAMED} more"]
    return "; ".join(texts)


def by_point(grid: Grid, outcomes: Outcomes) -> Iterator[Event]:
    """Yield the runs' warnings, merged so that each kind appears once for each point of the sweep,
    with the text from the first run that gave it.

    A warning that every run of the sweep gave in the same words is yielded only once.
    """
    runs = [grid.finished(outcomes, point) for point in range(len(grid.points))]
    meant = {"weak_link"} if _sweeps_the_snr(grid, runs) else set()
    every = [
        {x.message: x for x in run.events if x.code not in meant} for done in runs for run in done
    ]
    common = {text for text in every[0] if all(text in x for x in every)} if every else set()
    for text, event in every[0].items() if every else ():
        if text in common:
            yield replace(event, node=None, time=None, text=f"in every run: {text}")
    for point, done in enumerate(runs):
        subjects: dict[object, dict[int, list[Event]]] = defaultdict(lambda: defaultdict(list))
        for run in done:
            for event in (x for x in run.events if x.message not in common and x.code not in meant):
                subjects[subject_of(event)][run.seed].append(event)
        where = f"with {grid.label(point)}, " if grid.keys else ""
        for by_seed in subjects.values():
            for event in next(iter(by_seed.values())):
                text = f"{where}in {len(by_seed)} of {len(done)} runs: {event.message}"
                yield replace(event, node=None, time=None, text=text)


def _sweeps_the_snr(grid: Grid, runs: list[list[Outcome]]) -> bool:
    """Whether this is a sweep of sums whose points differ so much in SNR that the weak links must
    be intended, and need no warning.
    """
    means = (mean_of(grid, done, "snr_db")[0] for done in runs) if grid.trial else ()
    known = [mean for mean in means if not math.isnan(mean)]
    return bool(known) and max(known) - min(known) > _SNR_SWEPT


def channel_levels(run: Run) -> dict[str, float]:
    """Give the mean power of each node's estimated channel while the node was locked, in dB.

    The levels serve to detect drift between runs. Phases could not, because every run restarts the
    oscillators.
    """
    total, count = np.zeros((2, len(run.names)))
    for spans in run.span_chunks():
        locked = np.isfinite(spans["offset"]) & np.isfinite(spans["channel"])
        total += np.where(locked, abs(spans["channel"]) ** 2, 0).sum(axis=0)
        count += locked.sum(axis=0)
    sums = zip(run.names, total, count, strict=True)
    return {name: float(10 * np.log10(x / n)) for name, x, n in sums if x > 0}


def drift(grid: Grid, outcomes: Outcomes) -> Iterator[Event]:
    """Yield a warning for each node whose channel level changed between the rounds of a sweep on
    radios. A round runs every point with one seed.

    Points may differ in their channels, so each point is compared only with itself in another
    round.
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
    """Whether the experiment draws different channels for each seed."""
    simulator = experiment.simulator
    is_ignored = any(each.key == "simulator.fading" for each in ignored_keys(experiment))
    fades = simulator.fading != "none" and not is_ignored
    return not simulator.channels.trace and (fades or experiment.random_nodes is not None)
