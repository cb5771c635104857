"""What would make a sweep's figure mislead: keys with no effect, and budgets not kept to."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from hil.sweep.grid import Grid
from hil.sweep.table import Outcomes, finished, mean_of
from testbed.experiment import Experiment
from testbed.experiment.effects import (
    BUDGET,
    Ignored,
    ignored_changes,
    ignored_keys,
    share_of_budget,
)

_MOST_NAMED = 3
_OPTIONS = ("policy.options.", "filter.options.")


def before_running(grid: Grid) -> list[str]:
    """The keys that were varied or set, and have no effect."""
    found: list[Ignored] = []
    for axis, key in enumerate(grid.keys):
        for line in _lines(grid, axis):
            for first, second in pairwise(line.values()):
                found += [Ignored(key, each.reason) for each in ignored_changes(first, second)]
    reasons = {each.reason for each in found}
    by_point = [ignored_keys(point.experiment) for point in grid.points if point.experiment]
    for ignored in by_point:
        for each in ignored:
            # The options of one line's own policy are not meant for the other lines.
            is_for_others = each.key.startswith(_OPTIONS) and any(
                each.key not in (other.key for other in others) for others in by_point
            )
            is_said = each.reason in reasons and any(_same(each.key, key) for key in grid.keys)
            if not is_for_others and not is_said:
                found.append(each)
    by_key: dict[str, list[str]] = defaultdict(list)
    for each in dict.fromkeys(found):
        by_key[each.key].append(each.reason)
    return [str(Ignored(key, _some(reasons))) for key, reasons in by_key.items()]


def after_running(grid: Grid, outcomes: Outcomes) -> list[str]:
    """What only the results can show."""
    return [*_budgets(grid, outcomes), *_flat_lines(grid, outcomes)]


def _budgets(grid: Grid, outcomes: Outcomes) -> Iterator[str]:
    shares: dict[str, list[float]] = defaultdict(list)
    counts: dict[str, int] = defaultdict(int)
    for index, point in enumerate(grid.points):
        if point.experiment and (runs := finished(grid, outcomes, index)):
            kind, spent = point.experiment.policy.kind, mean_of(runs, "total_power")[0]
            counts[kind] += 1
            if (
                share := share_of_budget(point.experiment, spent if spent >= 0 else None)
            ) is not None:
                shares[kind].append(share)
    for kind, values in shares.items():
        span = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (min(values), max(values))))
        where = f" at {len(values)} of its {counts[kind]} points" * (len(values) < counts[kind])
        yield f"{kind} spent {span} of {BUDGET}{where}"


def _flat_lines(grid: Grid, outcomes: Outcomes) -> Iterator[str]:
    """No rule can know what the user's code ignores, or that a limit never binds."""
    for axis, key in enumerate(grid.keys):
        lines, flat = _lines(grid, axis), []
        for line in lines:
            results = [[run.figures for run in finished(grid, outcomes, point)] for point in line]
            is_flat = len(line) > 1 and results[0] and all(each == results[0] for each in results)
            if is_flat and not all(ignored_changes(*pair) for pair in pairwise(line.values())):
                flat.append(grid.label(next(iter(line)), without=key))
        if flat:
            where = f" with {_some(flat)}" * (len(flat) < len(lines))
            yield f"{key} had no effect{where}: every value gave the same results"


def _lines(grid: Grid, axis: int) -> list[dict[int, Experiment]]:
    """The valid points, in groups that differ only in one key."""
    lines: dict[tuple[str, ...], dict[int, Experiment]] = defaultdict(dict)
    for index, point in enumerate(grid.points):
        if point.experiment:
            lines[point.values[:axis] + point.values[axis + 1 :]][index] = point.experiment
    return list(lines.values())


def _same(key: str, varied: str) -> bool:
    """As `nodes.*.distance` is `nodes.a.distance`, or a section is one of its keys."""
    last = (name.rpartition(".")[2] for name in (key, varied))
    return len(set(last)) == 1 or key.startswith(varied) or varied.startswith(key)


def _some(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return "; ".join(texts[:_MOST_NAMED]) + f"; and {more} more" * (more > 0)
