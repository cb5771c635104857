"""The loop through pyadi-iio on virtual Plutos that take USB's time, with and without stalls.

Each case runs on the air's own clock, where work takes no time, and then against the wall clock.
There the simulator shares the host with the agents, so a small host slips for that reason too.
"""

import tempfile
from pathlib import Path

from benchmarks.tools import print_table
from hil.experiment import run_experiment
from hil.runs.reader import Run
from testbed.experiment import load
from testbed.experiment.schema import USB_ATTRIBUTE_TIME, USB_BLOCK_TIME
from testbed.recording.format import EventKind

USB = (
    "backend=virtual",
    f"simulator.attribute_time={USB_ATTRIBUTE_TIME}",
    f"simulator.block_time={USB_BLOCK_TIME}",
)


def stalls(every: float) -> str:
    """An override for seven stalls of 15 ms, of the four nodes in turn, `every` seconds apart."""
    each = [
        f"{{kind: stall, node: {'abcd'[k % 4]}, at: {0.1 + every * k:g}, duration: 0.015}}"
        for k in range(7)
    ]
    return f"simulator.faults=[{', '.join(each)}]"


def underflows(run: Run) -> tuple[int, int]:
    """How many the nodes reported before step 0, and how many after."""
    times = [event.time for event in run.events() if event.kind == EventKind.UNDERFLOW]
    return times.count(None), len(times) - times.count(None)


def main() -> None:
    cases = {"no stall": (), "7 stalls of 15 ms": (stalls(0.3),), "block 2048": ("air.block=2048",)}
    rows = []
    for clock, realtime in (("air", "false"), ("wall", "true")):
        for name, overrides in cases.items():
            bench = (*USB, *overrides, f"simulator.realtime={realtime}", "fc.lock_timeout=30")
            with tempfile.TemporaryDirectory() as folder:
                run = run_experiment(load(None, ("steps=16000", *bench)), Path(folder), plot=False)
                figures = [run.summary[k] for k in ("erased_fraction", "coherence", "mse")]
                counts = map(str, underflows(run))
                rows.append(
                    (name, clock, *counts, *("-" if x is None else f"{x:.4f}" for x in figures))
                )
    header = ("Case", "Clock", "Underflows joining", "Later", "Erased", "Coherence", "MSE")
    print_table("Four nodes with USB's times", header, rows)


if __name__ == "__main__":
    main()
