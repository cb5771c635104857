"""The hardest row of `usb`, in turns with the baselines: blocks of 2,048 against the wall clock.

The bench is slowed down as in `usb`, since two cores cannot keep up with it at full speed. The
share of erased steps depends greatly on what else the machine does, so it takes many turns. The CPU
times are therefore also compared with one node, where two versions can run at the same moment.
"""

import statistics
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.baseline import BASELINE, trees
from benchmarks.tools import FC, RunFailed, print_table, run_measured, timings
from benchmarks.usb import SHORT_BLOCKS, SLOWED, STEPS, WALL_CLOCK
from rigs.overrides import USB
from rigs.recovery import underflows

_TURNS, _PAIRS = 12, 5
_HEADER = ("Erased, %", "Underflows joining", "Later", "FC, % of air time", "A node, %")


def figures(tree: Path, *more: str) -> list[float] | None:
    """The figures of `_HEADER` for one run of the code in `tree`, or None if the run failed."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            bench = (STEPS, *USB, SHORT_BLOCKS, WALL_CLOCK, *SLOWED, *more)
            run, _ = run_measured(Path(folder), *bench, tree=tree)
        except RunFailed as error:
            print(error, flush=True)
            return None
        shares = {who: 100 * each["cpu"] / each["air"] for who, each in timings(run).items()}
        fc, node = shares.pop(FC), statistics.mean(shares.values() or [0.0])
        return [100 * run.summary["erased_fraction"], *underflows(run), fc, node]


def side_by_side(name: str, baseline: Path, today: Path) -> list[str]:
    """A row with today's CPU time over the baseline's, for the fusion center and for one node."""
    ratios = []
    with ThreadPoolExecutor(2) as threads:
        for _ in range(_PAIRS):
            old, new = threads.map(lambda x: figures(x, "nodes=[{name: a}]"), (baseline, today))
            if old and new:
                ratios.append([b / a for a, b in zip(old[-2:], new[-2:], strict=True)])
    columns = zip(*ratios, strict=True)
    cells = [f"{statistics.median(x):.2f} ({min(x):.2f} to {max(x):.2f})" for x in columns]
    return [name, str(len(ratios)), *cells]


def main(baselines: Sequence[str] = (BASELINE,)) -> None:
    rows = []
    with trees(baselines) as versions:
        for tree in versions.values():  # Each version compiles its kernels in its first run.
            with tempfile.TemporaryDirectory() as folder:
                run_measured(Path(folder), "steps=100", *USB, tree=tree)
        names = list(versions)
        results: dict[str, list[list[float]]] = {name: [] for name in names}
        for turn in range(_TURNS):
            first = turn % len(names)  # The order rotates, so that no version always goes first.
            for name in names[first:] + names[:first]:
                if found := figures(versions[name]):
                    results[name].append(found)
                    rows.append((str(turn + 1), name, *(f"{x:.1f}" for x in found)))
                else:
                    rows.append((str(turn + 1), name, "failed"))
        paired = [side_by_side(name, versions[name], versions["today"]) for name in baselines]
    for name, runs in results.items():
        medians = (f"{statistics.median(column):.1f}" for column in zip(*runs, strict=True))
        rows.append((f"median of {len(runs)}", name, *medians))
    print_table("Blocks of 2,048 against the wall clock", ("Turn", "Version", *_HEADER), rows)
    header = ("Baseline", "Pairs", "Fusion center", "Node")
    print_table("Today's CPU time over the baseline's, with one node", header, paired)


if __name__ == "__main__":
    main()
