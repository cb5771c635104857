"""The CPU time of sums at the fastest stream that a Pluto's USB carries, against the baselines.

The versions take turns, so that a machine whose speed varies treats them alike.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import hil
from benchmarks.baseline import BASELINE, trees
from benchmarks.tools import FC, print_table, timings
from rigs.sums import BENCH

_TURNS = 5
_CALLS, _LENGTH = 3, 800_000  # Each call takes about a second of air.
# Each version runs this program in a process of its own, so it uses only the public calls.
_PROGRAM = """
import sys, numpy, hil
file, out, calls, length = sys.argv[1:]
vectors = numpy.random.default_rng(0).normal(size=(4, int(length)))
with hil.open_bench(file, ["air.sample_rate=4e6", "air.block=16384"], out=out) as bench:
    for _ in range(int(calls)):
        bench.sum(vectors)
"""


def figures(tree: Path, calls: int = _CALLS, length: int = _LENGTH) -> dict[str, float]:
    """Add vectors with the code in `tree`, and give its CPU times, its rate and its error."""
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        arguments = map(str, (BENCH, out, calls, length))
        command = [sys.executable, "-P", "-c", _PROGRAM, *arguments]
        subprocess.run(command, env=environment, check=True)
        run = hil.open_run(out)
        shares = {who: 100 * x["cpu"] / x["air"] for who, x in timings(run).items()}
        return {
            "fusion center, % of air time": shares.pop(FC),
            "busiest node, % of air time": max(shares.values(), default=0.0),
            "thousands of numbers a second": calls
            * length
            / sum(x.air_time for x in run.sums)
            / 1e3,
            "NMSE, dB": run.summary["nmse_db"],
        }


def main(baselines: Sequence[str] = (BASELINE,)) -> None:
    with trees(baselines) as versions:
        for tree in versions.values():  # Each version compiles its kernels in its first run.
            figures(tree, 1, 100)
        turns = [{name: figures(tree) for name, tree in versions.items()} for _ in range(_TURNS)]
    for baseline in baselines:
        rows = []
        for figure in turns[0]["today"]:
            old, new = ([turn[x][figure] for turn in turns] for x in (baseline, "today"))
            ratios = sorted(b / a for a, b in zip(old, new, strict=True))
            medians = (f"{statistics.median(x):.3g}" for x in (old, new, ratios))
            rows.append((figure, *medians, f"{ratios[0]:.2f} to {ratios[-1]:.2f}"))
        title = f"Sums at 4 MS/s in blocks of 16,384; medians of {_TURNS} turns"
        print_table(title, ("figure", baseline, "today", "ratio", "its range"), rows)


if __name__ == "__main__":
    main()
