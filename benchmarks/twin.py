"""A run on the check's twin.yaml, against a run on the bench that was checked."""

import io
import tempfile
from contextlib import redirect_stdout, suppress
from pathlib import Path

from benchmarks.tools import print_table
from hil.lab.check.command import check_bench
from hil.launch.fork_server import warm_starts
from hil.launch.run import run_experiment
from rigs.overrides import USB, clocks, nodes
from testbed.errors import RunError
from testbed.experiment import load

_FIGURES = ("coherence", "mse", "feedback_delay")


def benches(allan: float) -> dict[str, list[str]]:
    """The overrides of each bench, beside that of every crystal's Allan deviation."""
    levels = ["nodes.*.tx_gain=-27", "fc.rx_gain=62", "simulator.noise_level=-45"]
    slow_link = ["simulator.allowance=9 ms", "simulator.clock_drift=20"]
    steady_center = [clocks(0), f"nodes.*.clock_allan_deviation={allan}"]
    target = ["policy.kind=min-total", "policy.target_mse=0.07"]
    return {
        "built-in, virtual Plutos": [*USB],
        "2 weak nodes at 1.8 GHz": [nodes(2), *levels, "air.carrier=1.8 GHz"],
        "8 nodes, a link of 9 ms, drift": [nodes(8), *slow_link],
        "steady receiver, long blocks": [*steady_center, "air.block=8192", "air.tx_buffers=3"],
        "12 nodes on 2 radios": [*_dealt("A", "B"), "fc.rx_gain=55"],
        "a target, one poor clock": [*target, "nodes.b.clock_allan_deviation=6e-9"],
    }


def _dealt(*radios: str) -> list[str]:
    entries = ", ".join(f"{{radio: {name}, tx_gain: -4}}" for name in radios)
    return [
        "nodes=null",
        f"random_nodes={{count: 12, radios: [{entries}]}}",
        "air.share_radios=true",
    ]


def compare(*overrides: str) -> list[str]:
    """Check a bench, run it and its twin, and give each figure of the two as text."""
    bench = load(None, ("steps=30000", *overrides))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with redirect_stdout(io.StringIO()), suppress(RunError):  # A poor clock fails its row.
            check_bench(bench, folder / "check")
        real, twin = (
            run_experiment(experiment, folder / label, plot=False, feed=False).summary
            for label, experiment in (("bench", bench), ("twin", load(folder / "check/twin.yaml")))
        )
    return [f"{real[x]:.4f}, {twin[x]:.4f}" for x in _FIGURES] + [
        f"{twin['mse'] / real['mse']:.3f}"
    ]


def main() -> None:
    rows = []
    with warm_starts():
        for allan in (1e-10, 2e-9):
            for seed, (label, bench) in enumerate(benches(allan).items(), start=1):
                rows.append((label, f"{allan:g}", *compare(f"seed={seed}", clocks(allan), *bench)))
    header = ("Bench", "Clocks", "Coherence", "MSE", "Feedback delay (s)", "Twin's MSE over it")
    print_table("The bench, and then its twin", header, rows)


if __name__ == "__main__":
    main()
