"""The closed loop's speed, each figure against the air time of the same run."""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.agents import cpu_shares
from benchmarks.tools import print_table, run_measured, timings
from testbed.experiment import load

_RUNS = 5
_FC = "the fusion center"


def _one(folder: Path, *overrides: str) -> tuple[dict[str, float], dict[str, float]]:
    launched = time.time()
    run, memory = run_measured(folder, *overrides)
    own_fc, own_node = cpu_shares(load(None, [*overrides, "steps=null"]))
    times = timings(run)
    fc, nodes = times[_FC], [t for who, t in times.items() if who != _FC]
    figures = {
        "realtime": run.summary["realtime_factor"],
        "own fc": 100 * own_fc,
        "own node": 100 * own_node,
        "fc": 100 * fc["cpu"] / fc["air"],
        "node": 100 * max(t["cpu"] / t["air"] for t in nodes),
        "updates": (run.span_count - 1) / fc["air"],
        "launch": fc["began"] - launched,
    }
    return figures, memory


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs = [_one(folder / str(k)) for k in range(_RUNS)]
        short_blocks = _one(folder / "short", "air.block=1920", "steps=8000")[0]
        long_memory = _one(folder / "long", "steps=200000")[1]

    def row(label: str, key: str, must: str, aim: str, style: str) -> tuple[str, ...]:
        values = [figures[key] for figures, _ in runs]
        spread = f"{min(values):{style}} to {max(values):{style}}"
        return (
            label,
            format(statistics.median(values), style),
            spread,
            format(short_blocks[key], style),
            must,
            aim,
        )

    rows = [
        row("air time over wall time", "realtime", "1", "3", ".2f"),
        row("fusion center's own work, % of air time", "own fc", "15", "5", ".1f"),
        row("  its whole process beside the simulator", "fc", "", "", ".1f"),
        row("a node's own work, % of air time", "own node", "10", "3", ".1f"),
        row("  its whole process beside the simulator", "node", "", "", ".1f"),
        row("gain updates in a second of air", "updates", "200", "500", ".0f"),
        row("launch to first estimate, s", "launch", "5", "2", ".2f"),
    ]
    header = ("figure", f"median of {_RUNS}", "range", "air.block: 1920", "must", "aim")
    print_table("The built-in experiment on loopback", header, rows)
    rows = [
        (who, f"{short:.0f}", f"{long_memory[who]:.0f}", f"{long_memory[who] / short:.2f}")
        for who, short in runs[0][1].items()
    ]
    print_table("Peak memory, MB", ("process", "20,000 steps", "200,000 steps", "ratio"), rows)


if __name__ == "__main__":
    main()
