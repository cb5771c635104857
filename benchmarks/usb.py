"""The loop through pyadi-iio on virtual Plutos that take USB's time, with and without stalls.

Each case runs on the air's own clock, where work takes no time, and then against the wall clock.
There the simulator shares the host with the agents, and on a small host its own late answers cause
slips. So each also runs with the whole bench slowed down, which stands for a faster host.
"""

import tempfile
from pathlib import Path

from benchmarks.tools import print_table
from hil.lab.check.examine import examine
from hil.lab.check.judge import judge
from hil.lab.check.recommend import as_overrides
from hil.launch.run import run_experiment
from rigs.overrides import USB, stalls
from rigs.recovery import underflows
from testbed.errors import RunError
from testbed.experiment import load
from testbed.experiment.schema import USB_ATTRIBUTE_TIME, USB_BLOCK_TIME

STEPS, SHORT_BLOCKS, WALL_CLOCK = "steps=16000", "air.block=2048", "simulator.realtime=true"
_SLOW = 1.9  # times; a Pluto's lowest sample rate allows no more
SLOWED = (
    f"air.sample_rate={round(1e6 / _SLOW)}",
    f"simulator.attribute_time={_SLOW * USB_ATTRIBUTE_TIME}",
    f"simulator.block_time={_SLOW * USB_BLOCK_TIME}",
    f"simulator.clock_allan_deviation={1e-9 / _SLOW**0.5}",  # the same white wander in a frame
)


def figures(*bench: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = run_experiment(load(None, (STEPS, *bench)), Path(folder), plot=False)
        except RunError:
            return ["it did not lock"]
        values = [run.summary[name] for name in ("erased_fraction", "coherence", "mse")]
        return [*map(str, underflows(run)), *("-" if x is None else f"{x:.4f}" for x in values)]


def with_advice(allan: float) -> list[str]:
    """Check a bench with these clocks, take the advice, and stall its nodes."""
    bench = (*USB, f"simulator.clock_allan_deviation={allan}")
    experiment = load(None, bench)
    with tempfile.TemporaryDirectory() as folder:
        findings = examine(experiment, Path(folder), lambda: False)[0].findings
    advice = judge(experiment, findings).recommended
    taken = as_overrides(experiment, advice)
    return [
        f"{allan:g}",
        f"{advice.tx_buffers} of {advice.block}",
        *figures(*bench, *taken, stalls(0.3)),
    ]


def main() -> None:
    header = ("Allan deviation", "Advised queue", "Underflows joining", "Later", "Erased")
    advised = [with_advice(allan) for allan in (1e-10, 3e-10, 1e-9)]
    print_table("The check's advice, and 7 stalls of 15 ms", (*header, "Coherence", "MSE"), advised)
    rows, wall = [], (WALL_CLOCK,)
    clocks = {"air": (1, ()), "wall": (1, wall), "wall, slowed": (_SLOW, (*wall, *SLOWED))}
    for clock, (slow, pacing) in clocks.items():
        stalling = (stalls(0.3 * slow, 0.015 * slow),)
        cases = {"no stall": (), "7 stalls of 15 ms": stalling, "block 2048": (SHORT_BLOCKS,)}
        for name, overrides in cases.items():
            rows.append((name, clock, *figures(*USB, *overrides, *pacing)))
    header = ("Case", "Clock", "Underflows joining", "Later", "Erased", "Coherence", "MSE")
    print_table("Four nodes with USB's times", header, rows)


if __name__ == "__main__":
    main()
