"""Ten minutes of air with a hundred random faults."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import print_table, run_measured
from rigs.recovery import fault_ends, recovery_times
from testbed.experiment import load
from testbed.frame import Layout

MINUTES, FAULTS = 10, 100


def main() -> None:
    experiment = load(None)
    steps = round(MINUTES * 60 * Layout(experiment.air, len(experiment.nodes)).step_rate)
    # A little denser than even, so that all of them fall within the run.
    faults = (
        f"simulator.faults=[{{kind: any, every: {0.8 * MINUTES * 60 / FAULTS}, count: {FAULTS}}}]"
    )
    with tempfile.TemporaryDirectory() as folder:
        _, short_memory = run_measured(Path(folder) / "short", f"steps={steps // 10}", faults)
        run, memory = run_measured(Path(folder) / "long", f"steps={steps}", faults)
        summary, recoveries = run.summary, recovery_times(run)
        rows = [
            ("air time, s", f"{summary['air_time']:.0f}"),
            ("faults injected", str(len(fault_ends(run)))),
            ("mse / expected_mse", f"{summary['mse_over_expected']:.3f}"),
            ("erased steps", f"{summary['erased_fraction']:.2%}"),
            ("recoveries timed (the rest overlap)", str(len(recoveries))),
            (
                "recovery, median and worst, s",
                f"{np.median(recoveries):.3f}, {max(recoveries):.3f}",
            ),
            (
                "largest process over that of a tenth the run",
                f"{max(memory[k] / short_memory[k] for k in memory):.3f}",
            ),
        ]
    print_table("Soak", ("figure", "measured"), rows)


if __name__ == "__main__":
    main()
