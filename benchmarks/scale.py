"""From 3 nodes to the paper's 30."""

import tempfile
import time
from pathlib import Path

from benchmarks.tools import SHARED_CLOCK, nodes, print_table, run_measured, timings
from testbed.frame import Layout


def main() -> None:
    rows = []
    for count, clock in [
        (3, "shared"),
        (10, "shared"),
        (20, "shared"),
        (30, "shared"),
        (30, "free"),
    ]:
        clocks = SHARED_CLOCK if clock == "shared" else ()
        with tempfile.TemporaryDirectory() as folder:
            began = time.monotonic()
            run, _ = run_measured(Path(folder), "steps=8000", nodes(count, 60), *clocks)
            took, s, fc = time.monotonic() - began, run.summary, timings(run)["the fusion center"]
            layout = Layout(run.experiment.air, count)
        figures = [
            s[k] for k in ("coherence", "mse_over_ideal", "mse_over_expected", "erased_fraction")
        ]
        speed = f"{s['realtime_factor']:.2f}", f"{100 * fc['cpu'] / fc['air']:.0f}", f"{took:.0f}"
        rows.append(
            (str(count), clock, f"{layout.step_rate:.0f}", *(f"{x:.3f}" for x in figures), *speed)
        )
    header = ("nodes", "clocks", "steps/s", "coherence", "mse/ideal", "mse/expected", "erased")
    print_table(
        "8,000 steps at power_limit 60", (*header, "real time", "FC CPU %", "whole run, s"), rows
    )


if __name__ == "__main__":
    main()
