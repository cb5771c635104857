"""What would make a sweep's figure mislead: keys with no effect, and budgets not kept to."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from hil.studies.series.journal import Outcomes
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
from testbed.recording.format import Event
from testbed.usercode.objects import plain_name

_MOST_NAMED = 3
_OPTIONS = ("policy.options.", "filter.options.")


def before_running(grid: Grid) -> list[Event]:
    """The keys that were varied or set and have no effect, with the points if not at all."""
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
    # A key that is set for one of the backends that are compared is not meant for the others.
    compared = _lines(grid, grid.keys.index("backend")) if "backend" in grid.keys else []
    beside = {i: list(line) for line in compared for i in line}
    for i, ignored in by_point.items():
        for each in ignored:
            # Nor are the options of one line's own policy meant for the other lines.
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
    return [Event.warning("ignored_key", text) for text in texts]


def _where(grid: Grid, points: set[int], valid: set[int]) -> str:
    """The words that begin a warning which holds at only these points."""
    if points == valid:
        return ""
    for axis, key in enumerate(grid.keys):
        values = dict.fromkeys(grid.points[i].values[axis] for i in sorted(points))
        if points == {i for i in valid if grid.points[i].values[axis] in values}:
            return f"with {key}={' or '.join(values)}, "
    return f"at {len(points)} of {len(valid)} points, "


def after_running(grid: Grid, outcomes: Outcomes, drawn: Sequence[str]) -> list[Event]:
    """What only the results can show. `drawn` are the columns on the figures' axes."""
    found = {
        "unspent_budget": _budgets(grid, outcomes),
        "no_effect": _flat_lines(grid, outcomes),
        "missing_points": _gaps(grid, outcomes, drawn),
    }
    return [Event.warning(code, text) for code, texts in found.items() for text in texts]


def _gaps(grid: Grid, outcomes: Outcomes, drawn: Sequence[str]) -> Iterator[str]:
    done = [runs for i in range(len(grid.points)) if (runs := grid.finished(outcomes, i))]
    for name in filter(drawn.__contains__, grid.figure_names()):
        if gaps := sum(math.isnan(mean_of(grid, runs, name)[0]) for runs in done):
            yield f"{name} is not known at {gaps} of {len(done)} points, which are not drawn"


def _budgets(grid: Grid, outcomes: Outcomes) -> Iterator[str]:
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
    """The keys whose values all gave the same results.

    No rule can know beforehand what the user's code ignores, or that a limit never binds.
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
    """The valid points, in groups that differ only in one key."""
    lines: dict[tuple[str, ...], dict[int, Experiment]] = defaultdict(dict)
    for index, point in enumerate(grid.points):
        if point.experiment:
            lines[point.values[:axis] + point.values[axis + 1 :]][index] = point.experiment
    return list(lines.values())


def _same(key: str, varied: str) -> bool:
    """Whether two names overlap, as `nodes.*.distance` and `nodes.a.distance` do."""
    last = (name.rpartition(".")[2] for name in (key, varied))
    return len(set(last)) == 1 or key.startswith(varied) or varied.startswith(key)


def _some(texts: list[str]) -> str:
    """The first few of the texts, and how many more there are."""
    if len(texts) > _MOST_NAMED:
        texts = [*texts[:_MOST_NAMED], f"and {len(texts) - _MOST_NAMED} more"]
    return "; ".join(texts)
