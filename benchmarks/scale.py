"""How accuracy, time and memory grow from 4 nodes to 100."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.baseline import BASELINE, TODAY, trees
from benchmarks.tools import FC, print_table, run_measured, timings
from rigs.overrides import SHARED_CLOCK, nodes
from testbed.frame import Layout

_FIGURES = ("coherence", "mse_over_ideal", "mse_over_expected", "erased_fraction")
HEADER = ("nodes", "clocks", "steps/s", "mse", *_FIGURES, "real time", "FC %", "FC MB", "all MB")


def row(count: int, clock: str, steps: int, tree: Path = TODAY) -> tuple[str, ...]:
    bench = (f"steps={steps}", nodes(count, 60), *(SHARED_CLOCK if clock == "shared" else ()))
    with tempfile.TemporaryDirectory() as folder:
        run, memory = run_measured(Path(folder), *bench, tree=tree)
        summary, fc = run.summary, timings(run)[FC]
        return (
            str(count),
            clock,
            f"{Layout(run.experiment.air, count).step_rate:.0f}",
            f"{summary['mse']:.5f}",
            *(f"{summary[name]:.3f}" for name in _FIGURES),
            f"{summary['realtime_factor']:.2f}",
            *(f"{x:.0f}" for x in (100 * fc["cpu"] / fc["air"], memory[FC], sum(memory.values()))),
        )


def main(baselines: Sequence[str] = (BASELINE,)) -> None:
    rows = [row(count, "shared", 8000) for count in (4, 10, 30, 64, 100)]
    rows += [row(count, "free", 8000) for count in (30, 64)]
    with trees(baselines) as versions:
        for name in baselines:
            count, *figures = row(64, "free", 8000, versions[name])
            rows.append((f"{count}, {name}", *figures))
    print_table("8,000 steps at power_limit 60", HEADER, rows)


if __name__ == "__main__":
    main()
