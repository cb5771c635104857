"""The closed loop's speed, against real time and against the baseline releases.

The versions take turns, so that a machine whose speed varies treats them alike.
"""

import statistics
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.baseline import BASELINE, trees
from benchmarks.tools import FC, print_table, run_measured, timings
from rigs.agents import cpu_shares
from rigs.overrides import nodes
from testbed.experiment import load

_TURNS = 5
_BENCHES = {
    "4 nodes": ("steps=100000",),
    "30 nodes": ("steps=20000", nodes(30, 60)),
    "virtual": ("steps=15000", "backend=virtual"),
}
_ROWS = (
    ("4 nodes", "realtime_factor"),
    ("30 nodes", "realtime_factor"),
    ("4 nodes", "fusion center, % of air time"),
    ("30 nodes", "fusion center, % of air time"),
    ("4 nodes", "launch to step 0, s"),
    ("30 nodes", "launch to step 0, s"),
    ("virtual", "a node's block, ms of CPU"),
    ("virtual", "fusion center, % of air time"),
)


def figures(tree: Path, *overrides: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        launched = time.time()
        run, _ = run_measured(Path(folder), *overrides, tree=tree)
        times, air = timings(run), run.experiment.air
        fc, block = times.pop(FC), air.block / air.sample_rate
        shares = [each["cpu"] / each["air"] for each in times.values()] or [0.0]
        return {
            "realtime_factor": run.summary["realtime_factor"],
            "fusion center, % of air time": 100 * fc["cpu"] / fc["air"],
            "launch to step 0, s": fc["began"] - launched,
            "a node's block, ms of CPU": 1e3 * block * statistics.mean(shares),
        }


def main(baselines: Sequence[str] = (BASELINE,)) -> None:
    with trees(baselines) as versions:
        for tree in versions.values():  # Each version compiles its kernels in its first run.
            figures(tree, "steps=100")
        turns = {
            name: [
                {version: figures(tree, *bench) for version, tree in versions.items()}
                for _ in range(_TURNS)
            ]
            for name, bench in _BENCHES.items()
        }
    for baseline in baselines:
        rows = []
        for bench, figure in _ROWS:
            old, new = ([turn[x][figure] for turn in turns[bench]] for x in (baseline, "today"))
            ratios = sorted(b / a for a, b in zip(old, new, strict=True))
            medians = (f"{statistics.median(x):.3g}" for x in (old, new, ratios))
            rows.append((figure, bench, *medians, f"{ratios[0]:.2f} to {ratios[-1]:.2f}"))
        header = ("figure", "bench", baseline, "today", "ratio", "its range")
        print_table(f"Free clocks; medians of {_TURNS} turns", header, rows)
    own = [f"{100 * share:.1f}" for share in cpu_shares(load(None, ["steps=null"]))]
    print_table("Own work at 4 nodes, % of air time", ("fusion center", "a node"), [own])


if __name__ == "__main__":
    main()
