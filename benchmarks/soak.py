"""Ten minutes of air with a hundred random faults."""

import re
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import print_table, run_measured
from hil.runs.reading.run import Run
from testbed.experiment import load
from testbed.frame import Layout

MINUTES, FAULTS = 10, 100
_STEADY = 0.1  # s for which tracking must hold to count as back
_TRACKING = 1.5  # expected MSE over its median, at the most


def fault_ends(run: Run) -> np.ndarray:
    """[faults, 2]: when each injected fault began and ended, in seconds."""
    faults = [event for event in run.events() if event.kind == "fault"]
    lasting = [re.search(r" for (\S+) s$", event.text) for event in faults]
    starts = np.array([event.time for event in faults])
    return np.c_[starts, starts + [float(match[1]) if match else 0.0 for match in lasting]]


def recovery_times(run: Run) -> list[float]:
    """Seconds from a fault's end until every node is locked and the MSE is back to normal.

    Where a second fault begins before tracking is back, only the one that ends last is timed.
    """
    parts = [
        (c["time"], c["expected_mse"], c["erased"] | (c["channel"] == 0).any(axis=1))
        for c in run.chunks()
    ]
    time, mse, impaired = (np.concatenate(x) for x in zip(*parts, strict=True))
    bad = time[impaired | (mse > _TRACKING * np.median(mse))]
    faults, recoveries = fault_ends(run), []
    for end in faults[:, 1]:
        later = np.concatenate([[end], bad[bad > end], [np.inf]])
        back = later[np.argmax(np.diff(later) > _STEADY)]
        overtaken = ((faults[:, 0] < back + _STEADY) & (faults[:, 1] > end)).any()
        if not overtaken and end + 1 < time[-1]:
            recoveries.append(float(back - end))
    return recoveries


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
